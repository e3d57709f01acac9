//! Runs a garbage collection. Each step is a transaction of bounded size, and the remaining work is recorded
//! in the catalog, so a crash only interrupts it.
//!
//! Deleting a version frees nothing by itself. It queues a *release*: a number of references to take from a
//! tree node. The collector applies releases; a node left with no reference is freed, which queues the
//! releases of its children or frees its chunks. Packs that are then mostly dead are compacted or removed.

use std::{sync::Arc, time::Duration};

use blobferry_dsi::{Collected, ErrorKind, Result};
use parking_lot::{Mutex, MutexGuard};

use super::{mode::CollectMode, review::PackReview};
use crate::{
    catalog::{Catalog, Durability, Room, Txn},
    config::Config,
    engine::{
        blobs::{
            deletion::{self, DELETED_BLOBS},
            leases,
        },
        cluster::Membership,
        journal::JournalMaintenance,
        repository::Clock,
        tree::{NodeId, refs},
        upload::record,
    },
};

/// So many rows are checked against one round of heartbeats. `BATCH` of them are changed in one transaction.
const ROWS_PER_ROUND: usize = 65_536;
const BATCH: usize = 64;
/// Each pass frees one level of the trees, and no tree is this high. What is left then is new work for the
/// next run.
const MAX_PASSES: usize = 8;

/// The garbage collector. One runs at a time among all servers.
pub(crate) struct Collector {
    config: Arc<Config>,
    catalog: Catalog,
    clock: Arc<Clock>,
    membership: Arc<Membership>,
    journal: Arc<JournalMaintenance>,
    packs: PackReview,
    /// Held for the length of a collection.
    running: Mutex<()>,
}

impl Collector {
    pub(crate) fn new(
        config: &Arc<Config>,
        catalog: &Catalog,
        clock: &Arc<Clock>,
        membership: &Arc<Membership>,
        journal: &Arc<JournalMaintenance>,
        packs: PackReview,
    ) -> Self {
        Self {
            config: config.clone(),
            catalog: catalog.clone(),
            clock: clock.clone(),
            membership: membership.clone(),
            journal: journal.clone(),
            packs,
            running: Mutex::default(),
        }
    }

    /// Frees all that nothing needs. Blocks. `expire` runs first, in the collector's turn: the namespace uses it
    /// to apply retention rules and to purge old deleted files.
    pub(crate) fn collect(
        &self,
        mode: CollectMode,
        expire: impl FnOnce(&mut Collected) -> Result<()>,
    ) -> Result<Collected> {
        let (_one_at_a_time, mut report) = (self.running.lock(), Collected::default());
        let _turn = loop {
            match self.membership.try_collector_turn()? {
                Some(turn) => break turn,
                None if mode == CollectMode::Routine => return Ok(report),
                None => std::thread::sleep(Duration::from_millis(100)),
            }
        };
        // Space is freed even if `expire` fails, for example on a damaged record of the namespace.
        let expired = expire(&mut report);
        self.discard_abandoned_uploads()?;
        leases::end_expired_leases(&self.catalog, &self.clock)?;
        self.remove_deleted_blobs()?;
        report.unreadable += self.apply_all_releases()?;
        self.packs.review_packs(mode, &mut report)?;
        if mode != CollectMode::Routine {
            // The collection has succeeded anyway, and the journal's own thread tries again.
            self.journal.maintain().unwrap_or_else(|error| tracing::warn!(%error, "the journal is behind"));
        }
        let is_thorough = mode != CollectMode::Routine;
        self.catalog.shrink(is_thorough)?;
        expired.map(|()| report)
    }

    fn discard_abandoned_uploads(&self) -> Result<()> {
        let (now, expiry, mut stale) = (self.clock.now_for_expiry()?, self.config.upload_expiry, Vec::new());
        self.catalog.for_each_valid_row(&record::UPLOADS, |id, upload| {
            if stale.len() < ROWS_PER_ROUND && !upload.can_resume(now, expiry) {
                stale.push((id, upload));
            }
            Ok(())
        })?;
        if stale.is_empty() {
            return Ok(());
        }
        let peers = self.membership.request_heartbeats()?;
        // The record of an upload can be old while some server still receives data for it.
        stale.retain(|(id, upload)| peers.idle_time(&upload.claim(*id)).is_none_or(|idle| idle >= expiry));
        stale.chunks(BATCH).map(<[_]>::to_vec).try_for_each(|batch| {
            let discard = move |txn: &mut Txn| {
                batch.iter().try_for_each(|(id, seen)| record::discard_if_unchanged(txn, id, seen))
            };
            self.catalog.write(Durability::Deferred, discard).wait()
        })
    }

    fn remove_deleted_blobs(&self) -> Result<()> {
        self.catalog.for_each_valid_row(&DELETED_BLOBS, |blob, _| {
            while !self
                .catalog
                .write(Durability::Deferred, move |txn| deletion::remove_some_versions(txn, blob))
                .wait()?
            {}
            Ok(())
        })
    }

    /// Applies the releases of all nodes that no reader has pinned. Returns how many nodes stay queued
    /// because they cannot be read.
    fn apply_all_releases(&self) -> Result<u64> {
        let mut unreadable = 0;
        for _ in 0..MAX_PASSES {
            let (mut after, mut tried) = (None, 0);
            unreadable = 0;
            loop {
                let mut releases = self
                    .catalog
                    .read_blocking(|view| refs::RELEASES.page(view, &(), after.as_ref(), ROWS_PER_ROUND))?;
                let (Some(&(last, _)), is_all) = (releases.last(), releases.len() < ROWS_PER_ROUND) else {
                    break;
                };
                // A reader pins its root first, and then checks that its version still exists. These releases are
                // of versions that were deleted before the pins are read, so a later reader fails that check.
                let pins = self.membership.request_heartbeats()?.pins();
                releases.retain(|(node, _)| !pins.contains(node));
                tried += releases.len() as u64;
                // A transaction is first written to the catalog's log. On a full disk only a small one fits.
                let step = if self.catalog.store().room() == Room::Short { 1 } else { BATCH };
                unreadable +=
                    releases.chunks(step).map(|batch| self.apply_releases(batch)).sum::<Result<u64>>()?;
                after = Some(last);
                if is_all {
                    break;
                }
            }
            // A pass that has applied nothing has queued nothing new either.
            if tried == unreadable {
                break;
            }
        }
        Ok(unreadable)
    }

    /// Applies `releases`: each is a node, and how many references it loses. A node that cannot be read stays
    /// queued with all that is below it, and holds up no other. Returns the number of such nodes.
    fn apply_releases(&self, releases: &[(NodeId, u64)]) -> Result<u64> {
        let batch = releases.to_vec();
        match self.catalog.write(Durability::Deferred, move |txn| refs::drop_queued(txn, &batch)).wait() {
            Ok(()) => Ok(0),
            Err(error) if error.kind() != ErrorKind::Damaged => Err(error),
            Err(error) if releases.len() == 1 => {
                tracing::error!(%error, "a damaged tree is left in place");
                Ok(1)
            }
            Err(_) => releases.chunks(1).map(|one| self.apply_releases(one)).sum(),
        }
    }

    /// Runs `work` in the collector's turn, or skips it if any server is collecting. Blocks.
    pub(crate) fn run_if_idle(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        if let Some(_one_at_a_time) = self.running.try_lock()
            && let Some(_turn) = self.membership.try_collector_turn()?
        {
            work()?;
        }
        Ok(())
    }

    /// Blocks until this server is not collecting. No collection starts while the guard is held.
    pub(crate) fn wait_until_idle(&self) -> MutexGuard<'_, ()> {
        self.running.lock()
    }
}
