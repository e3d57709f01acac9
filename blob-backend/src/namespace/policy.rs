//! Chunk sizes, replica counts and retention rules, set on files and folders and inherited downwards.

use std::{
    num::{NonZeroU8, NonZeroU64},
    time::Duration,
};

use blobferry_chunker::ChunkSize;
use blobferry_dsi::{Error, ErrorKind, Policy, Result, StorePath};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    Namespace,
    entry::{FolderId, PLACES, Target},
    resolve::Found,
    settling::{self, Unsettled},
};
use crate::{
    catalog::{Space, Table, Txn, View},
    encoding::Timestamp,
    engine::{blobs::Version, providers::provider_table},
};

pub(super) const POLICIES: Table<Target, Rules> = Table::new(Space::Policies);

#[derive(Clone, Copy, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Rules {
    chunk_size: Option<u64>,
    keep_last: Option<NonZeroU64>,
    keep_for_millis: Option<u64>,
    pub(super) replicas: Option<NonZeroU8>,
}

impl Rules {
    pub(super) fn has_retention(&self) -> bool {
        self.keep_last.is_some() || self.keep_for_millis.is_some()
    }

    /// Whether a version goes that is followed by `next`, and by `newer` versions in all.
    pub(super) fn lets_go(&self, next: &Version, newer: u64, now: Timestamp) -> bool {
        self.has_retention()
            && self.keep_last.is_none_or(|count| newer >= count.get())
            && self
                .keep_for_millis
                .is_none_or(|millis| now.since(next.record.time) >= Duration::from_millis(millis))
    }

    /// Whether these rules may let a version go that `other` keeps.
    pub(super) fn is_stricter_than(&self, other: &Self) -> bool {
        // The latest version always stays.
        let count = |rules: &Self| rules.keep_last.unwrap_or(NonZeroU64::MIN);
        let time = |rules: &Self| rules.keep_for_millis.unwrap_or(0);
        self.has_retention()
            && (!other.has_retention() || count(self) < count(other) || time(self) < time(other))
    }

    fn describe(self) -> Policy {
        let mut policy = Policy::default();
        (policy.chunk_size, policy.keep_last) = (self.chunk_size, self.keep_last);
        policy.replicas = self.replicas;
        policy.keep_for = self.keep_for_millis.map(Duration::from_millis);
        policy
    }
}

impl Namespace {
    pub(crate) fn policy(&self, view: &dyn View, path: &StorePath) -> Result<(Policy, Policy)> {
        let (Found::Folder(_, entry) | Found::File(entry, _)) = self.find(view, path)?.0 else {
            return Err(Error::new(ErrorKind::Invalid, "only files and folders have a policy"));
        };
        let mut in_force = in_force(view, entry.target)?;
        in_force.chunk_size.get_or_insert(self.config.chunk_size.bytes().into());
        Ok((POLICIES.get(view, &entry.target)?.unwrap_or_default().describe(), in_force.describe()))
    }

    pub(crate) fn set_policy(
        &self,
        txn: &mut Txn,
        path: &StorePath,
        policy: Policy,
    ) -> Result<Option<Unsettled>> {
        policy.chunk_size.map(checked).transpose()?;
        let target = self.owned(txn, path)?.1.target;
        let keep_for_millis =
            policy.keep_for.map(|duration| duration.as_millis().try_into().unwrap_or(u64::MAX));
        match (Rules {
            chunk_size: policy.chunk_size,
            keep_last: policy.keep_last,
            keep_for_millis,
            replicas: policy.replicas,
        }) {
            rules if rules == Rules::default() => POLICIES.remove(txn, &target),
            rules => POLICIES.put(txn, &target, &rules),
        }
        if let Some(replicas) = policy.replicas {
            provider_table::check_room_for(txn, replicas.get())?;
        }
        settling::begin(txn, target, false)
    }

    pub(super) fn chunk_size(&self, view: &dyn View, target: Target) -> Result<ChunkSize> {
        in_force(view, target)?.chunk_size.map_or(Ok(self.config.chunk_size), checked)
    }
}

pub(super) fn in_force(view: &dyn View, mut target: Target) -> Result<Rules> {
    let mut rules = Rules::default();
    if !POLICIES.any(view, &())? {
        return Ok(rules);
    }
    while target != Target::Folder(FolderId::ROOT) {
        let above = POLICIES.get(view, &target)?.unwrap_or_default();
        let retention = if rules.has_retention() { rules } else { above };
        rules = Rules {
            chunk_size: rules.chunk_size.or(above.chunk_size),
            replicas: rules.replicas.or(above.replicas),
            ..retention
        };
        target = Target::Folder(PLACES.require(view, &target)?.0);
    }
    Ok(rules)
}

fn checked(chunk_size: u64) -> Result<ChunkSize> {
    ChunkSize::new(chunk_size).map_err(|error| Error::new(ErrorKind::Invalid, error.to_string()))
}
