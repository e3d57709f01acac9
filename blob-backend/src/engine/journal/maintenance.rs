//! Keeps the journal complete on every provider, by shipping, repairing and checkpointing in that order.

use std::sync::Arc;

use blobferry_dsi::Result;
use parking_lot::Mutex;

use super::{
    checkpoint::Checkpointer, copies::remove_where, index::JournalIndex, repair::Repairer, ship::Shipper,
};
use crate::{engine::providers::Member, provider::JournalFolder};

/// Runs repairs and checkpoints, one at a time.
pub(crate) struct JournalMaintenance {
    shipper: Arc<Shipper>,
    repairer: Repairer,
    checkpointer: Checkpointer,
    running: Mutex<()>,
}

impl JournalMaintenance {
    pub(super) fn new(shipper: &Arc<Shipper>, repairer: Repairer, checkpointer: Checkpointer) -> Self {
        Self { shipper: shipper.clone(), repairer, checkpointer, running: Mutex::default() }
    }

    /// Makes sure that each reachable provider can rebuild the catalog as it is now.
    pub(crate) fn ensure_recoverable(&self) -> Result<()> {
        self.bring_up_to_date(|| Ok(!self.checkpointer.has_usable_checkpoint()?))
    }

    /// Like `ensure_recoverable`, and also writes a checkpoint that is due.
    pub(crate) fn maintain(&self) -> Result<()> {
        self.bring_up_to_date(|| self.checkpointer.is_checkpoint_due())
    }

    /// Like `ensure_recoverable`, but first reads and verifies all that a recovery would read.
    pub(crate) fn scrub(&self) -> Result<()> {
        self.bring_up_to_date(|| Ok(!self.repairer.verify()? || !self.checkpointer.has_usable_checkpoint()?))
    }

    fn bring_up_to_date(&self, needs_checkpoint: impl FnOnce() -> Result<bool>) -> Result<()> {
        let _one_at_a_time = self.running.lock();
        self.shipper.ship()?;
        // A provider that accepts no writes must not keep the others from getting their checkpoint.
        let repaired = self.repairer.repair();
        if needs_checkpoint()? {
            self.checkpointer.checkpoint()?;
        }
        repaired
    }

    /// Deletes the journal from a provider that has left the repository, once the others have it. The last
    /// segment stays, so that a catalog from before the drain can tell that it is out of date.
    pub(crate) fn remove_from(&self, member: &Arc<Member>) -> Result<()> {
        self.ensure_recoverable()?;
        let last = JournalIndex::of(std::slice::from_ref(member))?.segments.pop_last().map(|(name, _)| name);
        [JournalFolder::Checkpoints, JournalFolder::Segments, JournalFolder::Keys]
            .into_iter()
            .try_for_each(|folder| remove_where(member, folder, |name| Some(name) != last))
    }
}
