//! The optional capability of looking after the store: space, quotas, checks and backups.

use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;

use crate::{Result, StorePath};

/// One user's view of the store's upkeep. Only `usage` and one's own `quota` are open to users who
/// are not administrators. A call may take as long as the store is large, and goes on if its future
/// is dropped.
#[async_trait]
pub trait Upkeep: Send + Sync {
    /// What the files at and below `path` take.
    async fn usage(&self, path: &StorePath) -> Result<Usage>;

    /// The quota of `user`, or with the name `/public` that of this folder.
    async fn quota(&self, user: &str) -> Result<Quota>;

    /// Sets the limit of `user` or `/public`; `None` returns it to the default, and `u64::MAX` lifts it.
    async fn set_quota(&self, user: &str, limit: Option<u64>) -> Result<()>;

    /// Deletes every version that `author` published at or after `since`, unless `dry_run`. A file
    /// that has no other version goes with them.
    async fn revert(&self, author: &str, since: SystemTime, dry_run: bool) -> Result<VersionList>;

    /// Applies expiry and retention, frees what nothing needs, and compacts.
    async fn collect(&self) -> Result<Collected>;

    /// Like `collect`, and also removes what that counts in [`Collected::unknown_packs`]. The default
    /// is for a backend that counts none.
    async fn remove_unknown(&self) -> Result<Collected> {
        self.collect().await
    }

    /// Verifies all stored data and recounts all references. Damage is a finding, not an error.
    async fn scrub(&self) -> Result<ScrubReport>;

    /// The places that hold the data.
    async fn providers(&self) -> Result<Vec<ProviderInfo>>;

    /// Adds a place that every server reaches: an absolute folder, or `s3://BUCKET/PREFIX`.
    async fn add_provider(&self, location: &str) -> Result<()>;

    /// Moves all data off the provider with this name or location, from other copies if it is out
    /// of reach, and then removes it. If that fails, later collections go on with it.
    async fn drain_provider(&self, provider: &str) -> Result<()>;

    /// One consistent state of the catalog, as a file that says itself whether it is whole.
    async fn backup(&self) -> Result<BoxStream<'static, Result<Bytes>>>;
}

/// The space of some files, deleted ones and all versions included.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// How many files.
    pub files: u64,
    /// How many versions they have.
    pub versions: u64,
    /// The sizes of those versions, added up.
    pub logical_bytes: u64,
    /// What they count for in quotas.
    pub charged_bytes: u64,
    /// The whole store. For administrators only: it depends on what other users keep.
    pub store: Option<StoreUsage>,
}

/// The space of a whole store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreUsage {
    /// The sizes of all versions, added up.
    pub logical_bytes: u64,
    /// The chunks in use, after deduplication and compression.
    pub live_bytes: u64,
    /// The packs, with their indexes and the dead space that compaction has yet to free.
    pub stored_bytes: u64,
    /// How many packs.
    pub packs: u64,
}

/// A place that holds data.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProviderInfo {
    /// As in [`Placement`](crate::Placement).
    pub name: String,
    /// Its folder or URL.
    pub location: String,
    /// Whether it gets new data.
    pub state: ProviderState,
    /// How many packs it holds.
    pub packs: u64,
    /// Their size.
    pub bytes: u64,
    /// Why this server cannot reach it, if so.
    pub fault: Option<String>,
}

impl ProviderInfo {
    /// Describes an empty provider that is in reach.
    pub fn new(name: String, location: String, state: ProviderState) -> Self {
        Self { name, location, state, packs: 0, bytes: 0, fault: None }
    }
}

/// Where a provider is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProviderState {
    /// Not every server has been seen to reach it yet.
    Joining,
    /// In use.
    Active,
    /// Its data is being moved off it.
    Draining,
}

/// One user's allowance.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quota {
    /// `None` for no limit.
    pub limit: Option<u64>,
    /// All that counts: versions, deleted files and unfinished uploads.
    pub used: u64,
    /// The part in deleted files. Those that the owner deleted are purged, oldest first, when the
    /// owner needs room.
    pub deleted: u64,
    /// The first 1,000 unfinished uploads, and what each counts for. Removing the name frees it.
    pub unfinished: Vec<(StorePath, u64)>,
    /// How many unfinished uploads there are in all.
    pub unfinished_count: u64,
}

/// Versions that an operation met.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VersionList {
    /// How many in all.
    pub count: u64,
    /// The first [`Self::MAX_NAMED`]: the path of the file, or a description if it has none, and
    /// the number of the version.
    pub named: Vec<(String, u64)>,
}

impl VersionList {
    /// The most versions that are named.
    pub const MAX_NAMED: usize = 10_000;
}

/// What a collection did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Collected {
    /// Versions that retention rules let go.
    pub versions_expired: u64,
    /// Deleted files whose time was up.
    pub files_purged: u64,
    /// Packs removed, compacted ones included.
    pub packs_removed: u64,
    /// The size of those packs.
    pub bytes_removed: u64,
    /// What compaction wrote again.
    pub bytes_moved: u64,
    /// Trees and packs that were left in place because they cannot be read or removed.
    pub unreadable: u64,
    /// Packs that were kept although the catalog does not use them: they may hold what it has lost.
    pub unknown_packs: u64,
    /// The size of those packs.
    pub unknown_bytes: u64,
}

/// What a scrub found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Chunks checked.
    pub chunks: u64,
    /// Their stored bytes.
    pub bytes: u64,
    /// How many faults there are: damaged chunks, records and counts.
    pub fault_count: u64,
    /// The first [`Self::MAX_FAULTS`], in words.
    pub faults: Vec<String>,
    /// The versions that cannot be read whole.
    pub damaged: VersionList,
    /// Chunks whose providers did not answer. They may be sound, but their versions are among the `damaged`.
    pub unreachable_chunks: u64,
}

impl ScrubReport {
    /// The most faults that are described.
    pub const MAX_FAULTS: usize = 1000;

    /// Adds a fault.
    pub fn add_fault(&mut self, description: String) {
        self.fault_count += 1;
        if self.faults.len() < Self::MAX_FAULTS {
            self.faults.push(description);
        }
    }

    /// Whether nothing is wrong.
    pub fn is_clean(&self) -> bool {
        self.fault_count == 0
    }
}
