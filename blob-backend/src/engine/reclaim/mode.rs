//! How much work a collection does.

use crate::engine::packs::PackRecord;

/// The modes of a collection, from the lightest to the most thorough.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CollectMode {
    /// Compacts the packs that are half dead, and replaces copies that have long been unreachable.
    Routine,
    /// Compacts the packs that are a sixteenth dead, replaces the copies that are unreachable now, and counts
    /// the packs that the catalog does not know. It waits for another server's collection to end.
    Thorough,
    /// Like `Thorough`, and removes those unknown packs.
    RemoveUnknown,
}

impl CollectMode {
    pub(super) fn would_compact(self, pack: &PackRecord) -> bool {
        let share = if self == Self::Routine { 2 } else { 16 };
        pack.chunk_bytes.saturating_sub(pack.live_bytes) > pack.chunk_bytes / share
    }
}
