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
/// A request whose reads are this long on average is part of a stream. Those are cached only when they come
/// again, so that one large download neither pays for a copy on the local disk nor displaces what is in demand.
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
    ///
    /// `mean_length` is that of all reads of the same request. A stream has a short read wherever it crosses
    /// into another pack, and must not fetch a block for each.
    pub(crate) fn read(
        &self,
        pack: PackId,
        size: u32,
        range: Range<u32>,
        mean_length: usize,
        fetch: impl Fn(Range<u32>) -> Result<Bytes>,
    ) -> Result<Bytes> {
        let is_stream = range.len().max(mean_length) >= STREAMING_READ;
        let is_wanted = || !is_stream || self.index.lock().admits(pack, &range);
        let Some(file) = self.file().filter(|_| range.end <= size && !range.is_empty() && is_wanted()) else {
            return fetch(range);
        };
        let parts = blocks(&range).map(|block| {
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
        for block in blocks(&range) {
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

fn blocks(range: &Range<u32>) -> Range<u32> {
    range.start / BLOCK..range.end.div_ceil(BLOCK)
}

impl Index {
    /// Whether a stream's read goes through the cache. One cached block is not enough: the read would add the
    /// next, in which the stream's next read starts, and so on to the end of the pack.
    fn admits(&mut self, pack: PackId, range: &Range<u32>) -> bool {
        blocks(range).all(|block| self.slot_of.contains_key(&(pack, block)))
            || !self.streamed.is_new(pack, range.start)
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
            (cache.read(PackId(pack), BLOCK + 9, range, 0, fetch).unwrap().to_vec(), fetches.get())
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

    #[test]
    fn a_first_stream_fetches_only_what_it_reads() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache::new(folder.path().into(), (8 * BLOCK).into());
        let fetched = |range: Range<u32>, mean_length: u32| {
            let bytes = Cell::new(0);
            let fetch = |range: Range<u32>| {
                bytes.set(bytes.get() + range.len() as u32);
                Ok(vec![0; range.len()].into())
            };
            cache.read(PackId(1), 4 * BLOCK, range, mean_length as usize, fetch).unwrap();
            bytes.get()
        };
        assert_eq!(fetched(0..100, BLOCK / 2), 100, "a short read at the border of a pack");
        assert_eq!(fetched(200..300, 100), BLOCK);
        assert_eq!(fetched(300..BLOCK, BLOCK), 0);
        assert_eq!(fetched(BLOCK / 2..BLOCK + 100, BLOCK), BLOCK / 2 + 100, "it starts in a cached block");
    }
}
