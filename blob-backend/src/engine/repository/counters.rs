//! Counters in the catalog, which number packs, blobs and folders without ever repeating.

use blobferry_dsi::{Error, ErrorKind, Result};

use crate::catalog::{Space, Table, Txn, View};

/// The numbers of packs, blobs and folders have their epoch above this many bits.
const EPOCH_SHIFT: u32 = 40;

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

    pub(crate) fn begin_epoch(txn: &mut Txn, epoch: u32) {
        for (table, key) in Self::WITH_EPOCH.map(Self::row) {
            table.put(txn, &key, &(u64::from(epoch) << EPOCH_SHIFT));
        }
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
