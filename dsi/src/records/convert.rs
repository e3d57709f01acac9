//! From what a backend returns to the records of the wire.

use std::ops::Range;

use super::{
    Access, Collected, Cutting, Extent, Found, Page, Pinned, Placement, Policies, Policy, Provider,
    Published, Quota, Removed, Reverted, ScrubReport, Share, Status, StoreUsage, Time, UnfinishedUpload,
    Usage, Version, VersionName,
};
use crate::{FileStatus, Metadata, ProviderInfo, ProviderState, StorePath, VersionInfo, VersionList, layout};

impl<Item: Into<T>, T> FromIterator<Item> for Page<T> {
    fn from_iter<I: IntoIterator<Item = Item>>(items: I) -> Self {
        Self { items: items.into_iter().map(Into::into).collect() }
    }
}

impl From<VersionInfo> for Version {
    fn from(VersionInfo { number, size, time, author, message }: VersionInfo) -> Self {
        Self { version: number, size, time: Time(time), author, message }
    }
}

impl From<FileStatus> for Status {
    fn from(FileStatus { latest, versions, charged, deleted }: FileStatus) -> Self {
        Self { latest: latest.into(), versions, charged_bytes: charged, deleted: deleted.map(Time) }
    }
}

impl From<Metadata> for Published {
    fn from(file: Metadata) -> Self {
        Self { version: file.version.unwrap_or_default(), size: file.size }
    }
}

impl From<u64> for Cutting {
    fn from(chunk_size: u64) -> Self {
        Self { chunk_size }
    }
}

impl From<u64> for Removed {
    fn from(removed: u64) -> Self {
        Self { removed }
    }
}

impl From<Option<StorePath>> for Found {
    fn from(path: Option<StorePath>) -> Self {
        Self { path: path.map(|path| path.to_string()) }
    }
}

impl From<StorePath> for Pinned {
    fn from(path: StorePath) -> Self {
        Self { path: path.to_string() }
    }
}

impl From<Range<u64>> for Extent {
    fn from(Range { start, end }: Range<u64>) -> Self {
        Self { offset: start, length: end.saturating_sub(start) }
    }
}

impl From<crate::Placement> for Placement {
    fn from(crate::Placement { range, providers }: crate::Placement) -> Self {
        let Extent { offset, length } = range.into();
        Self { offset, length, providers }
    }
}

impl From<crate::Policy> for Policy {
    fn from(crate::Policy { chunk_size, keep_last, keep_for, replicas }: crate::Policy) -> Self {
        let keep_for_ms = keep_for.map(|time| time.as_millis().try_into().unwrap_or(u64::MAX));
        Self { chunk_size, keep_last, keep_for_ms, replicas }
    }
}

/// From what [`Versioned::policy`](crate::Versioned::policy) returns.
impl From<(crate::Policy, crate::Policy)> for Policies {
    fn from((own, in_force): (crate::Policy, crate::Policy)) -> Self {
        Self { own: own.into(), in_force: in_force.into() }
    }
}

impl From<crate::Share> for Share {
    fn from(crate::Share { path, user, access }: crate::Share) -> Self {
        let access = match access {
            layout::Access::Read => Access::Read,
            layout::Access::Write => Access::Write,
        };
        Self { path: path.to_string(), user, access }
    }
}

impl From<Access> for layout::Access {
    fn from(access: Access) -> Self {
        match access {
            Access::Read => Self::Read,
            Access::Write => Self::Write,
        }
    }
}

impl From<ProviderInfo> for Provider {
    fn from(ProviderInfo { name, location, state, packs, bytes, fault }: ProviderInfo) -> Self {
        let state = match state {
            ProviderState::Joining => "joining",
            ProviderState::Active => "active",
            ProviderState::Draining => "draining",
        };
        Self { name, location, state: state.to_owned(), packs, bytes, fault }
    }
}

impl From<crate::Usage> for Usage {
    fn from(crate::Usage { files, versions, logical_bytes, charged_bytes, store }: crate::Usage) -> Self {
        Self { files, versions, logical_bytes, charged_bytes, store: store.map(Into::into) }
    }
}

impl From<crate::StoreUsage> for StoreUsage {
    fn from(crate::StoreUsage { logical_bytes, live_bytes, stored_bytes, packs }: crate::StoreUsage) -> Self {
        Self { logical_bytes, live_bytes, stored_bytes, packs }
    }
}

/// From a user's name, and their quota.
impl From<(&str, crate::Quota)> for Quota {
    fn from((user, quota): (&str, crate::Quota)) -> Self {
        let unfinished = quota.unfinished.iter();
        Self {
            user: user.to_owned(),
            limit_bytes: quota.limit,
            used_bytes: quota.used,
            deleted_bytes: quota.deleted,
            // A backend may leave the count at 0.
            unfinished_count: Some(quota.unfinished_count.max(unfinished.len() as u64)),
            unfinished: unfinished
                .map(|(path, bytes)| UnfinishedUpload { path: path.to_string(), bytes: *bytes })
                .collect(),
        }
    }
}

impl From<VersionList> for Reverted {
    fn from(list: VersionList) -> Self {
        Self { count: list.count, versions: names(list) }
    }
}

impl From<crate::Collected> for Collected {
    fn from(done: crate::Collected) -> Self {
        Self {
            versions_expired: done.versions_expired,
            files_purged: done.files_purged,
            packs_removed: done.packs_removed,
            bytes_removed: done.bytes_removed,
            bytes_moved: done.bytes_moved,
            unreadable: done.unreadable,
            unknown_packs: done.unknown_packs,
            unknown_bytes: done.unknown_bytes,
        }
    }
}

impl From<crate::ScrubReport> for ScrubReport {
    fn from(report: crate::ScrubReport) -> Self {
        let crate::ScrubReport { chunks, bytes, fault_count, faults, damaged, unreachable_chunks } = report;
        let damaged_count = damaged.count;
        Self {
            chunks,
            bytes,
            fault_count,
            faults,
            damaged_count,
            damaged: names(damaged),
            unreachable_chunks,
        }
    }
}

fn names(list: VersionList) -> Vec<VersionName> {
    list.named.into_iter().map(|(path, version)| VersionName { path, version }).collect()
}
