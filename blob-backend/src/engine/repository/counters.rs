//! Counters in the catalog, which number packs, blobs and folders without ever repeating.

use std::ops::Range;

use blobferry_dsi::{Error, ErrorKind, Result};

use crate::catalog::{Space, Table, Txn, View};

/// The numbers of packs, blobs and folders have their epoch above this many bits.
const EPOCH_SHIFT: u32 = 40;

/// Where servers share a catalog, each takes this many numbers of blobs or folders at a time.
const BLOCK_LEN: u64 = 1024;
/// The unused numbers of each block, by `BLOCK`, the counter's name and the server's lane. A block is a row and
/// not a variable, so a commit that is undone takes it along.
const BLOCKS: Table<(String, (String, u64)), Range<u64>> = Table::new(Space::Journal);
const BLOCK: &str = "block";

/// A source of numbers that start at 1 and are never given out twice.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Packs,
    Blobs,
    Folders,
    Displaced,
    /// Numbers the requests for heartbeats.
    Rounds,
}

impl Counter {
    /// These name things outside the catalog, so they must not repeat even if the catalog loses commits.
    const WITH_EPOCH: [Self; 3] = [Self::Packs, Self::Blobs, Self::Folders];

    /// Returns the first of `count` new numbers.
    pub(crate) fn take(self, txn: &mut Txn, count: u64) -> Result<u64> {
        let (last, (table, key)) = (self.last(txn)?, self.row());
        table.put(txn, &key, &(last + count));
        Ok(last + 1)
    }

    /// Returns one new number without changing a row that other servers use. The numbers of different servers
    /// are in no order.
    pub(crate) fn take_from_block(self, txn: &mut Txn) -> Result<u64> {
        let Some(lane) = txn.lane() else { return self.take(txn, 1) };
        let key = (BLOCK.to_owned(), (self.row().1, lane.into()));
        let block = match BLOCKS.get(txn, &key)?.filter(|block| !block.is_empty()) {
            Some(block) => block,
            None => self.take(txn, BLOCK_LEN).map(|first| first..first + BLOCK_LEN)?,
        };
        BLOCKS.put(txn, &key, &(block.start + 1..block.end));
        Ok(block.start)
    }

    pub(crate) fn last(self, view: &dyn View) -> Result<u64> {
        let (table, key) = self.row();
        Ok(table.get(view, &key)?.unwrap_or(0))
    }

    /// Returns the epoch of the highest number given out, or `None` if there is none.
    pub(crate) fn highest_epoch(view: &dyn View) -> Result<Option<u32>> {
        let highest =
            Self::WITH_EPOCH.iter().try_fold(0, |most, one| one.last(view).map(|last| last.max(most)))?;
        Ok((highest > 0).then(|| epoch_of(highest)))
    }

    /// Moves the counters to the numbers of `epoch`, and drops all blocks.
    pub(crate) fn begin_epoch(txn: &mut Txn, epoch: u32) -> Result<()> {
        for (key, _) in BLOCKS.page(txn, &BLOCK.to_owned(), None, usize::MAX)? {
            BLOCKS.remove(txn, &key);
        }
        for (table, key) in Self::WITH_EPOCH.map(Self::row) {
            table.put(txn, &key, &(u64::from(epoch) << EPOCH_SHIFT));
        }
        Ok(())
    }

    fn row(self) -> (Table<String, u64>, String) {
        let (space, name) = match self {
            Self::Packs => (Space::Counters, "packs"),
            Self::Blobs => (Space::Counters, "blobs"),
            Self::Folders => (Space::Counters, "folders"),
            Self::Displaced => (Space::Counters, "displaced"),
            Self::Rounds => (Space::Journal, "rounds"),
        };
        (Table::new(space), name.to_owned())
    }
}

/// The epoch in which a pack, blob or folder got this number.
pub(crate) fn epoch_of(number: u64) -> u32 {
    (number >> EPOCH_SHIFT) as u32
}

pub(crate) fn next_epoch(highest_used: Option<u32>) -> Result<u32> {
    let next = highest_used.map_or(Some(0), |used| used.checked_add(1));
    next.filter(|next| *next < epoch_of(u64::MAX)).ok_or_else(|| {
        Error::new(ErrorKind::Unsupported, "the repository has used all of its 16,777,215 epochs")
    })
}
