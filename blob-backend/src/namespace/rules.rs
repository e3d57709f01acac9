//! The stored form of a policy, and its inheritance from folders to their content.

use std::{
    num::{NonZeroU8, NonZeroU64},
    time::Duration,
};

use blobferry_dsi::{Error, ErrorKind, Policy, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    entry::{FolderId, PLACES, Target},
    place::MAX_ANCESTORS,
};
use crate::{
    catalog::{Space, Table, Txn, View},
    encoding::Timestamp,
    engine::blobs::Version,
};

pub(super) const POLICIES: Table<Target, Rules> = Table::new(Space::Policies);

#[derive(Clone, Copy, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Rules {
    pub(super) chunk_size: Option<u64>,
    pub(super) keep_last: Option<NonZeroU64>,
    pub(super) keep_for_millis: Option<u64>,
    pub(super) replicas: Option<NonZeroU8>,
}

impl Rules {
    pub(super) fn has_retention(&self) -> bool {
        self.keep_last.is_some() || self.keep_for_millis.is_some()
    }

    /// Whether a version may expire, given its successor `next` and the number of `newer` versions.
    pub(super) fn allows_expiry(&self, next: &Version, newer: u64, now: Timestamp) -> bool {
        self.has_retention()
            && self.keep_last.is_none_or(|count| newer >= count.get())
            && self
                .keep_for_millis
                .is_none_or(|millis| now.since(next.record.time) >= Duration::from_millis(millis))
    }

    /// Whether these rules may expire a version that `other` keeps.
    pub(super) fn is_stricter_than(&self, other: &Self) -> bool {
        // The latest version always stays.
        let count = |rules: &Self| rules.keep_last.unwrap_or(NonZeroU64::MIN);
        let time = |rules: &Self| rules.keep_for_millis.unwrap_or(0);
        self.has_retention()
            && (!other.has_retention() || count(self) < count(other) || time(self) < time(other))
    }

    pub(super) fn describe(self) -> Policy {
        let mut policy = Policy::default();
        (policy.chunk_size, policy.keep_last) = (self.chunk_size, self.keep_last);
        policy.replicas = self.replicas;
        policy.keep_for = self.keep_for_millis.map(Duration::from_millis);
        policy
    }
}

/// Removes the policy of `target`, even a damaged one. Beside other servers it looks first, because each write to
/// the table holds up their uploads.
pub(super) fn remove(txn: &mut Txn, target: Target) {
    if txn.lane().is_none() || !matches!(POLICIES.get(txn, &target), Ok(None)) {
        POLICIES.remove(txn, &target);
    }
}

pub(super) fn in_force(view: &dyn View, mut target: Target) -> Result<Rules> {
    let mut rules = Rules::default();
    if !POLICIES.any(view, &())? {
        return Ok(rules);
    }
    for _ in 0..=MAX_ANCESTORS {
        if target == Target::Folder(FolderId::ROOT) {
            return Ok(rules);
        }
        let above = POLICIES.get(view, &target)?.unwrap_or_default();
        let retention = if rules.has_retention() { rules } else { above };
        rules = Rules {
            chunk_size: rules.chunk_size.or(above.chunk_size),
            replicas: rules.replicas.or(above.replicas),
            ..retention
        };
        target = Target::Folder(PLACES.require(view, &target)?.0);
    }
    Err(Error::new(ErrorKind::Damaged, "a folder lies in itself"))
}
