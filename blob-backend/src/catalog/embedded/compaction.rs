//! Merges the trees' files, so that a read looks into few of them and removed rows give their room back.
//!
//! A removed row stays, with a *tombstone* in a newer file, until a merge brings the two together in a tree's
//! last level. Everything here blocks.

use std::{
    collections::HashSet,
    fs, io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc::{self, RecvTimeoutError, SyncSender},
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

use blobferry_dsi::Result;
use lsm_tree::{AbstractTree, AnyTree, compaction::Leveled};
use parking_lot::Mutex;

use super::{
    database::Database,
    failure::{call_tree, io_failure},
};
use crate::{catalog::Room, threads::spawn_thread};

const FILE_BYTES: u64 = 8 << 20;
/// So many flushes are merged at a time into the first level, which holds as many files.
const FLUSHES_PER_MERGE: u8 = 6;
/// Each level holds this many times the bytes of the one above.
const LEVEL_RATIO: f32 = 8.0;
/// About the most that one merge between two levels writes.
const STEP_BYTES: u64 = 10 * FILE_BYTES;
/// A tree is rewritten once one of this many entries is a tombstone, or on request one of that many.
const TOMBSTONE_SHARE: u64 = 4;
const TOMBSTONE_SHARE_ON_REQUEST: u64 = 32;
/// Fewer removals, or a shorter log, are not worth a flush of their own.
const MIN_REMOVALS: u64 = 4096;
const MIN_LOG_BYTES: u64 = 256 << 10;
/// With more flushes than this waiting to be merged, the next one waits for that, for at most this long.
const MAX_UNMERGED: usize = 16;
const MAX_STALL: Duration = Duration::from_secs(10);
/// The pause before more is freed that snapshots held, and that after a failure.
const FREE_PAUSE: Duration = Duration::from_millis(200);
const FAILURE_PAUSE: Duration = Duration::from_secs(10);

/// The thread that merges after each flush.
pub(super) struct Compactor {
    merger: Arc<Merger>,
    thread: Mutex<Option<(SyncSender<()>, JoinHandle<()>)>>,
}

struct Merger {
    database: Arc<Database>,
    /// Held for the length of each merge.
    merging: Mutex<()>,
    is_stopped: AtomicBool,
}

impl Compactor {
    pub(super) fn start(database: &Arc<Database>) -> Result<Self> {
        let merger = Arc::new(Merger {
            database: database.clone(),
            merging: Mutex::default(),
            is_stopped: false.into(),
        });
        let ((wake, woken), own) = (mpsc::sync_channel(1), merger.clone());
        let thread = spawn_thread("catalog merges", move || {
            let (mut pause, mut last_error) = (Duration::MAX, None);
            while woken.recv_timeout(pause) != Err(RecvTimeoutError::Disconnected) {
                let outcome = own.merge_what_is_due(TOMBSTONE_SHARE);
                let error = outcome.as_ref().err().filter(|_| !own.is_stopped()).map(ToString::to_string);
                if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                    tracing::warn!(error, "the catalog's files are not merged");
                }
                last_error = error;
                pause =
                    outcome.map_or(FAILURE_PAUSE, |is_done| if is_done { Duration::MAX } else { FREE_PAUSE });
            }
        })?;
        Ok(Self { merger, thread: Mutex::new(Some((wake, thread))) })
    }

    /// Call it after each flush. Waits while the merges are far behind.
    pub(super) fn note_flush(&self) {
        self.wake();
        let (start, merger) = (Instant::now(), &self.merger);
        while merger.database.unmerged_flushes() > MAX_UNMERGED
            && merger.merging.is_locked()
            && start.elapsed() < MAX_STALL
        {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// See [`Store::shrink`](crate::catalog::Store::shrink).
    pub(super) fn shrink(&self, thorough: bool) -> Result<()> {
        let database = &self.merger.database;
        let is_urgent = thorough || database.ballast.room() == Room::Short;
        let share = if is_urgent { TOMBSTONE_SHARE_ON_REQUEST } else { TOMBSTONE_SHARE };
        let mut writer = database.writer()?;
        let has_many_removals =
            writer.removals >= MIN_REMOVALS && is_share_dead(&database.trees.all[0], writer.removals, share);
        if has_many_removals || is_urgent && writer.log.file_bytes() >= MIN_LOG_BYTES {
            database.flush(&mut writer, 0).inspect_err(|_| self.wake())?;
        } else if !is_urgent {
            return Ok(());
        }
        drop(writer);
        let merged = self.merger.merge_what_is_due(share);
        self.wake();
        merged.map(drop)
    }

    /// Waits for the merge that is under way. None begins afterwards.
    pub(super) fn stop(&self) {
        self.merger.is_stopped.store(true, Ordering::SeqCst);
        let running = self.thread.lock().take();
        if let Some((wake, thread)) = running {
            drop(wake);
            let _ = thread.join();
        }
        drop(self.merger.merging.lock());
    }

    fn wake(&self) {
        self.thread.lock().iter().for_each(|(wake, _)| _ = wake.try_send(()));
    }
}

impl Merger {
    fn is_stopped(&self) -> bool {
        self.is_stopped.load(Ordering::SeqCst)
    }

    /// Returns false if snapshots still hold some of what was replaced.
    fn merge_what_is_due(&self, tombstone_share: u64) -> Result<bool> {
        let _one_at_a_time = self.merging.lock();
        self.tidy_up()?;
        // The queues come first, since they free the most for the least room.
        for tree in self.database.trees.all.iter().rev() {
            while !self.is_stopped() && self.merge_once(tree, tombstone_share)? {}
        }
        self.tidy_up()
    }

    /// Returns false if there was nothing to merge, or no room for it.
    fn merge_once(&self, tree: &AnyTree, tombstone_share: u64) -> Result<bool> {
        let Database { trees, ballast, .. } = &*self.database;
        let (before, oldest, room) =
            (tree.current_version().id(), trees.oldest_snapshot(), ballast.usable_bytes());
        let entries =
            (tree.approximate_len() as u64).saturating_sub(tree.active_memtable().len() as u64).max(1);
        // A tombstone is dropped, and most often a row with it.
        let live_share = 1.0 - (2.0 * tree.tombstone_count() as f64 / entries as f64).min(1.0);
        let live_bytes = (tree.disk_space() as f64 * live_share) as u64;
        let is_wasteful = tree.tombstone_count() * tombstone_share >= entries;
        if is_wasteful && live_bytes < room {
            self.merge_in(tree.disk_space(), || tree.major_compact(FILE_BYTES, oldest))?;
            // Tombstones that an open snapshot keeps in place would have this repeated without end.
            return Ok(tree.tombstone_count() == 0);
        } else if live_bytes.min(STEP_BYTES) < room {
            let bytes = tree.disk_space().min(STEP_BYTES);
            self.merge_in(bytes, || tree.compact(Arc::new(levels()), oldest))?;
        }
        Ok(tree.current_version().id() != before)
    }

    /// Claims `bytes` of the disk for `merge`, until the files that it replaces are gone.
    fn merge_in(&self, bytes: u64, merge: impl FnOnce() -> lsm_tree::Result<()>) -> Result<()> {
        let _room = self.database.ballast.claim(bytes);
        call_tree(merge).and(self.tidy_up().map(drop))
    }

    /// Frees what was replaced, and what a failed flush or merge has left. Returns false if snapshots hold some.
    fn tidy_up(&self) -> Result<bool> {
        let writer = self.database.writer()?;
        let is_all_freed = self.database.free_replaced(&writer)?;
        if is_all_freed {
            self.database.trees.all.iter().try_for_each(remove_unused_files).map_err(io_failure)?;
        }
        Ok(is_all_freed)
    }
}

/// Chooses the next merge between two levels.
fn levels() -> Leveled {
    let levels = Leveled::default().with_table_target_size(FILE_BYTES);
    levels.with_l0_threshold(FLUSHES_PER_MERGE).with_level_ratio_policy(vec![LEVEL_RATIO])
}

/// Whether one of `share` entries is a tombstone, with the `removals` that are not flushed yet.
fn is_share_dead(tree: &AnyTree, removals: u64, share: u64) -> bool {
    (tree.tombstone_count() + removals) * share >= tree.approximate_len() as u64
}

/// The tree itself does this only when it is opened. Nothing may be writing to it, or reading an older state.
fn remove_unused_files(tree: &AnyTree) -> io::Result<()> {
    let (folder, version) = (&tree.tree_config().path, tree.current_version());
    // After a failed sync, the list of files on the disk may be newer than that in memory.
    if !fs::read(folder.join(lsm_tree::file::CURRENT_VERSION_FILE))?.starts_with(&version.id().to_le_bytes())
    {
        return Ok(());
    }
    let used: HashSet<_> = version.iter_tables().map(|file| file.id()).collect();
    for entry in fs::read_dir(folder.join(lsm_tree::file::TABLES_FOLDER))? {
        let entry = entry?;
        if entry.file_name().to_str().and_then(|name| name.parse().ok()).is_some_and(|id| !used.contains(&id))
        {
            crate::disk::if_found(fs::remove_file(entry.path()))?;
        }
    }
    Ok(())
}
