//! Blocks of remote packs, kept in one nameless local file of fixed size. What comes out of it is
//! verified like any other read.

use std::{collections::HashMap, fs::File, ops::Range, os::unix::fs::FileExt, path::PathBuf, sync::OnceLock};

use blobferry_dsi::Result;
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::{pack_id::PackId, recent::RecentReads};
use crate::disk::read_exactly;

/// Packs are fetched in aligned blocks of this size.
const BLOCK: u32 = 4 << 20;
/// A read this long is part of a stream. It is cached only when it comes again, so that one large
/// download neither pays for a copy on the local disk nor displaces what is in demand.
const STREAMING_READ: usize = 512 << 10;

type Key = (PackId, u32);

pub(crate) struct Cache {
    folder: PathBuf,
    /// Made at the first use; `None` if that failed.
    file: OnceLock<Option<File>>,
    index: Mutex<Index>,
    /// What each slot of the file holds. A slot is locked while it fills, so a block is fetched once.
    slots: Vec<RwLock<Option<Key>>>,
}

/// Slots are reused in the order of a clock hand that spares, once, those read since it last came.
struct Index {
    slot_of: HashMap<Key, usize>,
    owners: Vec<Option<(Key, bool)>>,
    hand: usize,
    streamed: RecentReads,
}

impl Cache {
    pub(crate) fn new(folder: PathBuf, bytes: u64) -> Self {
        let count = (bytes.min(1 << 42) / u64::from(BLOCK)) as usize;
        let index = Index {
            slot_of: HashMap::new(),
            owners: vec![None; count],
            hand: 0,
            streamed: RecentReads::new(2 * count),
        };
        Self {
            folder,
            file: OnceLock::new(),
            index: Mutex::new(index),
            slots: (0..count).map(|_| RwLock::default()).collect(),
        }
    }

    /// `range` of a pack of `size` bytes. Trouble with the local disk only costs the caching.
    pub(crate) fn read(
        &self,
        pack: PackId,
        size: u32,
        range: Range<u32>,
        fetch: impl Fn(Range<u32>) -> Result<Bytes>,
    ) -> Result<Bytes> {
        let is_wanted = || range.len() < STREAMING_READ || self.index.lock().admits(pack, range.start);
        let Some(file) = self.file().filter(|_| range.end <= size && !range.is_empty() && is_wanted()) else {
            return fetch(range);
        };
        let parts = (range.start / BLOCK..range.end.div_ceil(BLOCK)).map(|block| {
            let start = block * BLOCK;
            let within = range.start.max(start) - start..(range.end - start).min(BLOCK);
            self.read_block(file, (pack, block), within, || {
                fetch(start..size.min(start.saturating_add(BLOCK)))
            })
        });
        let mut parts = parts.collect::<Result<Vec<_>>>()?;
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    pub(crate) fn forget(&self, pack: PackId, range: Range<u32>) {
        for block in range.start / BLOCK..range.end.div_ceil(BLOCK) {
            let slot = self.index.lock().slot_of.get(&(pack, block)).copied();
            slot.inspect(|slot| *self.slots[*slot].write() = None);
        }
    }

    fn read_block(
        &self,
        file: &File,
        key: Key,
        within: Range<u32>,
        fetch: impl Fn() -> Result<Bytes>,
    ) -> Result<Bytes> {
        let slot = self.index.lock().slot_for(key);
        let base = slot as u64 * u64::from(BLOCK);
        let cached = |held: &Option<Key>| {
            held.filter(|held| *held == key)
                .and_then(|_| read_exactly(file, base + u64::from(within.start), within.len()).ok())
        };
        if let Some(data) = cached(&self.slots[slot].read()) {
            return Ok(data);
        }
        let mut held = self.slots[slot].write();
        if let Some(data) = cached(&held) {
            return Ok(data);
        }
        let block = fetch()?;
        *held = file.write_all_at(&block, base).ok().map(|()| key);
        // A copy, so that a small read does not keep the whole block in memory.
        Ok(Bytes::copy_from_slice(&block[within.start as usize..within.end as usize]))
    }

    fn file(&self) -> Option<&File> {
        let create =
            || std::fs::create_dir_all(&self.folder).and_then(|()| tempfile::tempfile_in(&self.folder));
        let create =
            || create().inspect_err(|error| tracing::warn!(%error, "remote packs are not cached")).ok();
        self.file.get_or_init(|| if self.slots.is_empty() { None } else { create() }).as_ref()
    }
}

impl Index {
    fn admits(&mut self, pack: PackId, offset: u32) -> bool {
        self.slot_of.contains_key(&(pack, offset / BLOCK)) || !self.streamed.is_new(pack, offset)
    }

    fn slot_for(&mut self, key: Key) -> usize {
        if let Some(&slot) = self.slot_of.get(&key) {
            self.owners[slot] = Some((key, true));
            return slot;
        }
        loop {
            self.hand = (self.hand + 1) % self.owners.len();
            match &mut self.owners[self.hand] {
                Some((_, was_read @ true)) => *was_read = false,
                owner => {
                    owner.replace((key, false)).and_then(|(old, _)| self.slot_of.remove(&old));
                    self.slot_of.insert(key, self.hand);
                    return self.hand;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn blocks_are_fetched_once_and_the_file_stays_within_its_size() {
        let folder = tempfile::tempdir().unwrap();
        let (cache, fetches) = (Cache::new(folder.path().into(), (2 * BLOCK).into()), Cell::new(0));
        let read = |pack, range: Range<u32>| {
            let content =
                |range: Range<u32>| Bytes::from(vec![pack as u8 + (range.start / BLOCK) as u8; range.len()]);
            let fetch = |range| Ok(content(range)).inspect(|_| fetches.set(fetches.get() + 1));
            (cache.read(PackId(pack), BLOCK + 9, range, fetch).unwrap().to_vec(), fetches.get())
        };
        assert_eq!(read(10, BLOCK - 1..BLOCK + 1), (vec![10, 11], 2));
        assert_eq!(read(10, 5..6), (vec![10], 2));
        assert_eq!(read(20, 0..1), (vec![20], 3));
        assert_eq!(read(10, 5..6), (vec![10], 3));
        cache.forget(PackId(10), 5..6);
        assert_eq!(read(10, 5..6), (vec![10], 4));
        let fetches_of_a_stream = [(); 3].map(|()| read(30, 0..1 << 20).1);
        assert_eq!(fetches_of_a_stream, [5, 6, 6]);
        assert_eq!(cache.file().unwrap().metadata().unwrap().len(), u64::from(2 * BLOCK));
    }
}
