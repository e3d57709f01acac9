//! Keeps the log and the trees in step: replays the log at a start, commits, and flushes.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use blobferry_dsi::{Error, Result};
use lsm_tree::AbstractTree;
use parking_lot::{Mutex, MutexGuard};

use super::{
    ballast::Ballast,
    failure::damaged,
    log::{Log, LogFile},
    record::{self, NumberedBatch},
    trees::{self, FOLDERS, Trees, each_change, tree_of},
};
use crate::{
    catalog::{key::Key, space::Space, store::Durability, txn::Changes},
    errors::closed,
};

/// Deferred commits wait in memory up to these bytes.
const MAX_UNSYNCED: usize = 1 << 20;
/// While flushes fail, commits go on until the log holds this many times the usual bytes.
const MAX_UNFLUSHED: u64 = 4;
const PAUSE_AFTER_FAILED_FLUSH: Duration = Duration::from_secs(1);

pub(super) struct Database {
    pub(super) trees: Arc<Trees>,
    pub(super) ballast: Ballast,
    /// A flush is due when a tree holds this much in memory. The log holds about as much.
    flush_bytes: u64,
    /// `None` once it is closed.
    writer: Mutex<Option<Writer>>,
}

/// What only one thread at a time may use.
pub(super) struct Writer {
    pub(super) log: Log,
    last_commit: u64,
    /// The rows that were removed since the last flush, those of the queues aside.
    pub(super) removals: u64,
    failed_flush: Option<(Instant, Error)>,
}

impl Database {
    pub(super) fn open(folder: &Path, log: Box<dyn LogFile>, flush_bytes: u64) -> Result<Self> {
        let ballast = Ballast::beside(folder);
        let mut log = Log::open(log, !folder.join(FOLDERS[0]).exists())?;
        let (trees, flushed) = Trees::open(folder)?;
        // A crash can come between the flushes of the two trees.
        let (mut last_commit, mut removals) = (flushed[0].min(flushed[1]), 0);
        while let Some(record) = log.next_record()? {
            let (number, changes) = record::decode(&record)?;
            if number > last_commit + 1 {
                return Err(damaged("its log is newer than its other files"));
            } else if number > last_commit {
                trees.apply(each_change(&changes).filter(|(space, ..)| number > flushed[tree_of(*space)]));
                (last_commit, removals) = (number, removals + count_removals(&changes));
            }
        }
        if flushed.iter().any(|flushed| *flushed > last_commit) {
            return Err(damaged("its files are of different times"));
        } else if flushed == [last_commit; 2] {
            log.restart(flush_bytes);
        }
        ballast.note_catalog(trees.disk_bytes() + log.file_bytes(), false);
        let writer = Writer { log, last_commit, removals, failed_flush: None };
        Ok(Self { trees: Arc::new(trees), ballast, flush_bytes, writer: Mutex::new(Some(writer)) })
    }

    /// Holds up all commits for as long as the guard exists.
    pub(super) fn writer(&self) -> Result<parking_lot::MappedMutexGuard<'_, Writer>> {
        MutexGuard::try_map(self.writer.lock(), Option::as_mut).map_err(|_| closed())
    }

    pub(super) fn commit(
        &self,
        changes: &Changes,
        batch: Option<NumberedBatch>,
        durability: Durability,
    ) -> Result<()> {
        let writer = &mut *self.writer()?;
        if changes.is_empty() {
            let _room = Some(writer.log.growth_for(0))
                .filter(|bytes| *bytes > 0)
                .map(|bytes| self.ballast.claim(bytes));
            return if durability == Durability::Synced { writer.log.sync() } else { Ok(()) };
        }
        each_change(changes).try_for_each(|(_, key, _)| trees::check_key(key))?;
        if let Some((_, error)) = &writer.failed_flush
            && writer.log.record_bytes() >= MAX_UNFLUSHED * self.flush_bytes
        {
            return Err(error.clone());
        }
        let record = record::encode(writer.last_commit + 1, changes, batch);
        let syncs =
            durability == Durability::Synced || writer.log.unsynced_bytes() + record.len() > MAX_UNSYNCED;
        let growth = writer.log.growth_for(record.len());
        let _room = (syncs && growth > 0).then(|| self.ballast.claim(growth));
        writer.log.append(&record, syncs)?;
        let outbox_key = batch.map(|(number, _)| number.to_bytes());
        let outbox_row = outbox_key
            .as_deref()
            .zip(batch)
            .map(|(key, (_, batch))| (Space::Outbox, key, Some(&batch.0[..])));
        self.trees.apply(each_change(changes).chain(outbox_row));
        writer.last_commit += 1;
        writer.removals += count_removals(changes);
        Ok(())
    }

    /// Flushes if enough has gathered, and returns whether it tried. The log still holds all after a failure.
    pub(super) fn flush_if_due(&self) -> Result<bool> {
        let writer = &mut *self.writer()?;
        let is_due = match &writer.failed_flush {
            Some((time, _)) => time.elapsed() >= PAUSE_AFTER_FAILED_FLUSH,
            None => self.trees.unflushed_bytes() >= self.flush_bytes,
        };
        if is_due {
            let is_first_failure = writer.failed_flush.is_none();
            if let Err(error) = self.flush(writer, self.flush_bytes)
                && is_first_failure
            {
                tracing::warn!(%error, "the catalog's commits stay in its log");
            }
        }
        Ok(is_due)
    }

    /// Moves all commits from the log into the trees' files, and keeps at most `log_bytes` of the log's file.
    pub(super) fn flush(&self, writer: &mut Writer, log_bytes: u64) -> Result<()> {
        let _room = self.ballast.claim(2 * writer.log.record_bytes());
        // The log must bridge the two trees if only the first is flushed.
        let flushed = (writer.log.check_in_place())
            .and_then(|()| writer.log.sync())
            .and_then(|()| self.trees.flush(writer.last_commit));
        writer.failed_flush = flushed.clone().err().map(|error| (Instant::now(), error));
        flushed?;
        writer.log.restart(log_bytes);
        writer.removals = 0;
        self.free_replaced(writer).map(drop)
    }

    /// See [`Trees::free_replaced`].
    pub(super) fn free_replaced(&self, writer: &Writer) -> Result<bool> {
        writer.log.check_in_place()?;
        let is_all_freed = self.trees.free_replaced()?;
        self.ballast.note_catalog(self.trees.disk_bytes() + writer.log.file_bytes(), !is_all_freed);
        Ok(is_all_freed)
    }

    /// How many flushes wait to be merged. Each read looks into all of them.
    pub(super) fn unmerged_flushes(&self) -> usize {
        self.trees.all[0].l0_run_count()
    }

    /// Makes deferred commits durable if it can, and unlocks the folder.
    pub(super) fn close(&self) {
        if let Some(mut writer) = self.writer.lock().take() {
            let _ = writer.log.sync();
        }
    }
}

fn count_removals(changes: &Changes) -> u64 {
    each_change(changes).filter(|(space, _, value)| tree_of(*space) == 0 && value.is_none()).count() as u64
}
