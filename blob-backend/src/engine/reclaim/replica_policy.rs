//! Decides whether a pack has the copies that it needs.

use std::collections::BTreeSet;

use crate::engine::{packs::PackRecord, providers::ProviderId};

/// The repository's replica count, and the providers that can hold copies now.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct ReplicaPolicy {
    pub(super) replicas: usize,
    /// The providers whose copies count towards the replica count.
    pub(super) healthy: BTreeSet<ProviderId>,
    pub(super) leaving: BTreeSet<ProviderId>,
}

impl ReplicaPolicy {
    /// Whether the pack should be written again, and there are providers enough for that.
    pub(super) fn wants_rewrite(&self, pack: &PackRecord) -> bool {
        let is_short =
            pack.copies.iter().filter(|copy| self.healthy.contains(copy)).count() < self.needed(pack);
        (is_short || pack.has_bad_copy || pack.copies.iter().any(|copy| self.leaving.contains(copy)))
            && self.can_rewrite(pack)
    }

    pub(super) fn can_rewrite(&self, pack: &PackRecord) -> bool {
        self.healthy.len() >= self.needed(pack)
    }

    fn needed(&self, pack: &PackRecord) -> usize {
        self.replicas.max(pack.replicas.into())
    }
}
