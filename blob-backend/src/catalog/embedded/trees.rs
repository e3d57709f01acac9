//! The catalog's rows in two log-structured merge trees, and snapshots of them.
//!
//! The large rows that soon go again have a tree of their own. Otherwise each merge would copy them, and a read
//! of a neighbouring key would load them.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Bound,
    path::Path,
    sync::Arc,
};

use blobferry_dsi::{Error, ErrorKind, Result};
use lsm_tree::{
    AbstractTree, AnyTree, Cache, CompressionType, DescriptorTable, Guard, SeqNo, SequenceNumberCounter,
    config::{CompressionPolicy, PinningPolicy},
};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::failure::{call_tree, damaged};
use crate::catalog::{
    space::Space,
    txn::Changes,
    view::{Order, Row, View},
};

pub(super) const FOLDERS: [&str; 2] = ["rows", "queues"];
const CACHE_BYTES: u64 = 16 << 20;
const OPEN_FILES: usize = 128;
/// The trees take keys of up to 65,535 bytes, of which the table's name needs some.
const MAX_KEY: usize = 65_000;
/// In each tree's files, the number of the last commit that they hold.
const LAST_COMMIT: &[u8] = b"\0last_commit";
/// A snapshot keeps in memory all that is flushed after its start, so it ends after this many flushes.
const MAX_FLUSHES_OF_SNAPSHOT: usize = 8;

/// A table, a key, and its new value or `None`.
pub(super) type Change<'a> = (Space, &'a [u8], Option<&'a [u8]>);

/// Calls that change the trees must not overlap, except for the merges in [`super::compaction`].
pub(super) struct Trees {
    pub(super) all: [AnyTree; 2],
    /// Orders commits, flushes and merges. It is not kept across a restart, unlike the numbers of commits.
    clock: SequenceNumberCounter,
    readers: Mutex<Readers>,
    /// Snapshots from before this time have ended. Each read holds the lock.
    oldest_readable: RwLock<SeqNo>,
}

struct Readers {
    /// The time of a new snapshot. It sees what came before.
    visible: SeqNo,
    /// How many snapshots are open, by their time.
    open: BTreeMap<SeqNo, usize>,
    /// The times of the last flushes.
    flushes: VecDeque<SeqNo>,
}

impl Trees {
    /// Also returns the last commit that each tree holds.
    pub(super) fn open(folder: &Path) -> Result<(Self, [u64; 2])> {
        let (clock, cache) =
            (SequenceNumberCounter::default(), Arc::new(Cache::with_capacity_bytes(CACHE_BYTES)));
        let files = Arc::new(DescriptorTable::new(OPEN_FILES));
        let open = |name| {
            // Only the newest files keep their indexes and filters in memory; those of the rest go through the cache.
            let (newest, rest) = (PinningPolicy::new([true, false]), PinningPolicy::new([false, true]));
            let config =
                lsm_tree::Config::new(folder.join(name), clock.clone(), SequenceNumberCounter::default())
                    .data_block_compression_policy(CompressionPolicy::all(CompressionType::Lz4))
                    .use_cache(cache.clone())
                    .use_descriptor_table(Some(files.clone()))
                    .index_block_pinning_policy(newest.clone())
                    .filter_block_pinning_policy(newest)
                    .index_block_partitioning_policy(rest.clone())
                    .filter_block_partitioning_policy(rest);
            let tree = call_tree(|| config.open())?;
            clock.fetch_max(tree.get_highest_persisted_seqno().unwrap_or(0).saturating_add(1));
            let last = call_tree(|| tree.get(LAST_COMMIT, SeqNo::MAX))?;
            let last = last.map_or(Ok(0), |last| borsh::from_slice(&last)).map_err(damaged)?;
            Ok::<_, Error>((tree, last))
        };
        let ((rows, last_of_rows), (queues, last_of_queues)) = (open(FOLDERS[0])?, open(FOLDERS[1])?);
        let readers = Readers { visible: clock.get(), open: BTreeMap::new(), flushes: VecDeque::new() };
        let trees = Self { all: [rows, queues], clock, readers: readers.into(), oldest_readable: 0.into() };
        Ok((trees, [last_of_rows, last_of_queues]))
    }

    /// Adds one commit, which snapshots see whole or not at all.
    pub(super) fn apply<'a>(&self, changes: impl Iterator<Item = Change<'a>>) {
        let time = self.clock.next();
        for (space, key, value) in changes {
            let (tree, key) = (&self.all[tree_of(space)], stored_key(space, key));
            match value {
                Some(value) => tree.insert(key, value, time),
                None => tree.remove(key, time),
            };
        }
        self.readers.lock().visible = time + 1;
    }

    /// Writes all that is in memory, up to commit `last_commit`, durably to new files.
    pub(super) fn flush(&self, last_commit: u64) -> Result<()> {
        let time = self.clock.next();
        for tree in &self.all {
            tree.insert(LAST_COMMIT, last_commit.to_le_bytes(), time);
            tree.rotate_memtable();
            call_tree(|| tree.flush(&tree.get_flush_lock(), self.oldest_snapshot()))?;
        }
        let mut readers = self.readers.lock();
        readers.flushes.push_back(time);
        if readers.flushes.len() > MAX_FLUSHES_OF_SNAPSHOT
            && let Some(oldest) = readers.flushes.pop_front()
        {
            drop(readers);
            *self.oldest_readable.write() = oldest;
        }
        Ok(())
    }

    /// Frees the memory and the files that flushes and merges have replaced. Returns false while a snapshot
    /// still needs some.
    pub(super) fn free_replaced(&self) -> Result<bool> {
        self.readers.lock().visible = self.clock.get();
        let oldest = self.oldest_snapshot();
        for tree in &self.all {
            call_tree(|| tree.get_version_history_lock().maintenance(&tree.tree_config().path, oldest))?;
        }
        Ok(self.all.iter().all(|tree| tree.version_free_list_len() == 0))
    }

    /// No snapshot reads, or will read, at an earlier time.
    pub(super) fn oldest_snapshot(&self) -> SeqNo {
        let oldest_readable = *self.oldest_readable.read();
        let readers = self.readers.lock();
        readers.open.range(oldest_readable..).next().map_or(readers.visible, |(time, _)| *time)
    }

    /// What the fuller tree holds that is not flushed. Most of the queues' share is gone again by the time of a
    /// flush, so it must not hasten that of the other tree.
    pub(super) fn unflushed_bytes(&self) -> u64 {
        self.all.iter().map(|tree| tree.active_memtable().size()).max().unwrap_or(0)
    }

    pub(super) fn disk_bytes(&self) -> u64 {
        self.all.iter().map(AnyTree::disk_space).sum()
    }

    pub(super) fn snapshot(self: &Arc<Self>) -> Snapshot {
        let mut readers = self.readers.lock();
        let time = readers.visible;
        *readers.open.entry(time).or_default() += 1;
        Snapshot { trees: self.clone(), time }
    }
}

/// The index in [`Trees::all`] of the tree that holds a table.
pub(super) fn tree_of(space: Space) -> usize {
    matches!(space, Space::Outbox | Space::LoggedPacks).into()
}

pub(super) fn each_change(changes: &Changes) -> impl Iterator<Item = Change<'_>> {
    changes
        .iter()
        .flat_map(|(space, rows)| rows.iter().map(|(key, value)| (*space, &key[..], value.as_deref())))
}

pub(super) fn check_key(key: &[u8]) -> Result<()> {
    let too_long = || Error::new(ErrorKind::Invalid, format!("a name is longer than {MAX_KEY} bytes"));
    (key.len() <= MAX_KEY).then_some(()).ok_or_else(too_long)
}

fn stored_key(space: Space, key: &[u8]) -> Vec<u8> {
    [space.name().as_bytes(), &[0], key].concat()
}

pub(super) struct Snapshot {
    trees: Arc<Trees>,
    time: SeqNo,
}

impl Snapshot {
    /// Keeps the snapshot from ending during one read.
    fn hold(&self) -> Result<RwLockReadGuard<'_, SeqNo>> {
        let why = "the catalog has changed too much during one read of it; try again";
        Some(self.trees.oldest_readable.read())
            .filter(|oldest| **oldest <= self.time)
            .ok_or_else(|| Error::new(ErrorKind::Unavailable, why))
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let open = &mut self.trees.readers.lock().open;
        match open.get_mut(&self.time) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(open.remove(&self.time)),
        }
    }
}

impl View for Snapshot {
    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        keys.iter().try_for_each(|key| check_key(key))?;
        let (_held, tree) = (self.hold()?, &self.trees.all[tree_of(space)]);
        let get =
            |key: &Vec<u8>| Ok(tree.get(stored_key(space, key), self.time)?.map(|value| value.to_vec()));
        call_tree(|| keys.iter().map(get).collect())
    }

    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        [start].into_iter().chain(end).try_for_each(check_key)?;
        if end.is_some_and(|end| end <= start) {
            return Ok(Vec::new());
        }
        let (_held, name) = (self.hold()?, space.name().as_bytes());
        let end = end.map_or_else(|| [name, &[1]].concat(), |end| stored_key(space, end));
        let bounds = (Bound::Included(stored_key(space, start)), Bound::Excluded(end));
        call_tree(|| {
            let rows = self.trees.all[tree_of(space)].range(bounds, self.time, None).map(|row| {
                row.into_inner().map(|(key, value)| (key[name.len() + 1..].to_vec(), value.to_vec()))
            });
            match order {
                Order::Ascending => rows.take(limit).collect(),
                Order::Descending => rows.rev().take(limit).collect(),
            }
        })
    }
}
