//! Verified chunks in memory, so that reads of their other parts neither load nor hash them again.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use blobferry_chunker::{BLOCK, ChunkId};
use bytes::Bytes;
use parking_lot::Mutex;

const CAPACITY: usize = 16 << 20;

/// A hash, and the length that it was verified with.
type Key = (ChunkId, usize);
/// Locked while it is loaded, so that neighbouring reads load the chunk between them once.
type Slot = Arc<Mutex<Option<Bytes>>>;

/// Holds up to [`CAPACITY`] bytes, and drops the oldest chunk first.
#[derive(Default)]
pub(super) struct RecentChunks(Mutex<Slots>);

#[derive(Default)]
struct Slots {
    by_key: HashMap<Key, Slot>,
    oldest_first: VecDeque<Key>,
    weight: usize,
}

impl RecentChunks {
    /// Does not wait for a chunk that is being loaded, so an async thread may call it.
    pub(super) fn get(&self, key: Key) -> Option<Bytes> {
        self.0.lock().by_key.get(&key)?.try_lock()?.clone()
    }

    /// Keeps what `load` finds. It blocks.
    pub(super) fn get_or_load(&self, key: Key, load: impl FnOnce() -> Option<Bytes>) -> Option<Bytes> {
        let slot = self.0.lock().slot(key);
        let mut held = slot.lock();
        if held.is_none() {
            *held = load();
        }
        held.clone()
    }
}

impl Slots {
    fn slot(&mut self, key: Key) -> Slot {
        if let Some(slot) = self.by_key.get(&key) {
            return slot.clone();
        }
        // The floor bounds the number of slots.
        let weight = |(_, length): Key| length.max(BLOCK);
        self.weight += weight(key);
        while self.weight > CAPACITY
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.by_key.remove(&oldest);
            self.weight -= weight(oldest);
        }
        self.oldest_first.push_back(key);
        self.by_key.entry(key).or_default().clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_is_loaded_once_until_newer_ones_displace_it() {
        let (recent, data) = (RecentChunks::default(), Bytes::from(vec![1; CAPACITY / 4]));
        let key = |number| (ChunkId([number; 32]), data.len());
        assert_eq!(recent.get_or_load(key(0), || None), None, "a miss is not remembered");
        for number in 0..5 {
            assert!(recent.get_or_load(key(number), || Some(data.clone())).is_some());
            assert!(recent.get_or_load(key(number), || unreachable!()).is_some());
        }
        assert_eq!([0, 1, 4].map(|number| recent.get(key(number)).is_some()), [false, true, true]);
        assert_eq!(recent.get((key(4).0, 1)), None, "the length is part of what was verified");
    }
}
