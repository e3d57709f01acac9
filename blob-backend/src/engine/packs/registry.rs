//! The catalog's records of packs.
//!
//! A pack is registered before it is written, and *fenced* (marked as about to be deleted) before it is
//! removed. No chunk can be indexed in a pack that is fenced or has no record, so a stalled writer fails
//! instead of pointing at nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::chunk::Location;
use crate::{
    catalog::{Space, Table, Txn},
    encoding::Timestamp,
    engine::{
        providers::{ProviderId, logged_packs},
        repository::{Counter, ServerId},
    },
    provider::PackId,
};

pub(crate) const PACKS: Table<PackId, PackRecord> = Table::new(Space::Packs);
/// The packs that are new or have lost chunks since the collector last reviewed them.
pub(crate) const REVIEW: Table<PackId, ()> = Table::new(Space::PackReview);
/// Packs that a writer left behind without indexing them, and when the collector found that out.
pub(crate) const UNINDEXED: Table<PackId, Timestamp> = Table::new(Space::Unindexed);

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct PackRecord {
    pub(crate) writer: ServerId,
    /// The length of the file; 0 until a chunk in it is indexed.
    pub(crate) size: u32,
    /// The stored lengths of all its chunks.
    pub(crate) chunk_bytes: u32,
    /// The stored lengths of the chunks that the index finds here.
    pub(crate) live_bytes: u32,
    pub(crate) fenced: bool,
    /// The providers that have it, set together with `size`. For a fenced pack, those that may still have it.
    pub(crate) copies: Vec<ProviderId>,
    /// The most copies that any of its content has asked for; 0 if none has.
    pub(crate) replicas: u8,
    pub(crate) has_bad_copy: bool,
}

/// Registers `count` packs that `writer` may write.
pub(super) fn register(txn: &mut Txn, writer: ServerId, count: u64) -> Result<Range<u64>> {
    let first = Counter::Packs.take(txn, count)?;
    (first..first + count).for_each(|pack| register_one(txn, writer, PackId(pack)));
    Ok(first..first + count)
}

pub(crate) fn register_one(txn: &mut Txn, writer: ServerId, pack: PackId) {
    PACKS.put(
        txn,
        &pack,
        &PackRecord {
            writer,
            size: 0,
            chunk_bytes: 0,
            live_bytes: 0,
            fenced: false,
            copies: Vec::new(),
            replicas: 0,
            has_bad_copy: false,
        },
    );
    REVIEW.put(txn, &pack, &());
}

/// Fences those of `packs` that hold nothing in use, and returns them. A pack that was never indexed has no
/// recorded copies, so it is assumed to be `everywhere`.
pub(crate) fn fence_dead(
    txn: &mut Txn,
    packs: &[PackId],
    everywhere: &[ProviderId],
) -> Result<Vec<(PackId, PackRecord)>> {
    let mut fenced = Vec::new();
    for (&pack, record) in packs.iter().zip(PACKS.get_many(txn, packs)?) {
        let Some(mut record) = record.filter(|record| record.live_bytes == 0) else { continue };
        if !std::mem::replace(&mut record.fenced, true) {
            if record.copies.is_empty() {
                record.copies = everywhere.to_vec();
            }
            PACKS.put(txn, &pack, &record);
        }
        fenced.push((pack, record));
    }
    Ok(fenced)
}

/// Records that the fenced `packs` remain on `holders` only. Drops the records of those with no copy left,
/// and returns their sizes.
pub(crate) fn forget_copies(
    txn: &mut Txn,
    packs: &[PackId],
    holders: &BTreeSet<ProviderId>,
) -> Result<Vec<u32>> {
    let mut sizes = Vec::new();
    let records = PACKS.get_many(txn, packs)?.into_iter().zip(UNINDEXED.get_many(txn, packs)?);
    for (pack, (record, unindexed)) in packs.iter().zip(records) {
        let Some(mut record) = record.filter(|record| record.fenced) else { continue };
        let before = record.copies.len();
        record.copies.retain(|copy| holders.contains(copy));
        if record.copies.is_empty() {
            PACKS.remove(txn, pack);
            REVIEW.remove(txn, pack);
            unindexed.inspect(|_| UNINDEXED.remove(txn, pack));
            sizes.push(record.size);
        } else if record.copies.len() < before {
            PACKS.put(txn, pack, &record);
        }
    }
    Ok(sizes)
}

/// Ends the review of the packs that are still as they were seen.
pub(crate) fn end_review(txn: &mut Txn, seen: &[(PackId, PackRecord)]) -> Result<()> {
    for ((pack, seen), now) in seen.iter().zip(PACKS.get_many(txn, seen.iter().map(|(pack, _)| pack))?) {
        if now.as_ref() == Some(seen) {
            REVIEW.remove(txn, pack);
        }
    }
    Ok(())
}

/// Applies `change` to the records of `packs`. Those for which it returns true are saved and queued for
/// review.
pub(crate) fn update_and_review(
    txn: &mut Txn,
    packs: &[PackId],
    change: impl Fn(&mut PackRecord) -> bool,
) -> Result<()> {
    for (pack, record) in packs.iter().zip(PACKS.get_many(txn, packs)?) {
        if let Some(mut record) = record
            && change(&mut record)
        {
            PACKS.put(txn, pack, &record);
            REVIEW.put(txn, pack, &());
        }
    }
    Ok(())
}

/// Asks the collector to give `packs` at least this many copies.
pub(crate) fn raise_replicas(txn: &mut Txn, packs: &[PackId], replicas: u8) -> Result<()> {
    update_and_review(txn, packs, |pack| {
        let is_lower = pack.replicas < replicas;
        pack.replicas = pack.replicas.max(replicas);
        is_lower
    })
}

/// A pack that is durable once it is indexed; see [`PackRecord`].
#[derive(Clone)]
pub(crate) struct WrittenPack {
    pub(crate) writer: ServerId,
    pub(crate) size: u32,
    pub(crate) chunk_bytes: u32,
    pub(crate) replicas: u8,
    pub(crate) copies: Vec<ProviderId>,
    /// All its bytes, if it is one of the [`logged_packs`].
    pub(crate) logged: Option<Bytes>,
}

/// Changes to the live bytes of packs, gathered so that each record is written once.
#[derive(Default)]
pub(crate) struct LiveBytes(BTreeMap<PackId, Change>);

#[derive(Default)]
struct Change {
    added: u32,
    removed: u32,
    written: Option<WrittenPack>,
}

impl LiveBytes {
    pub(crate) fn add(&mut self, location: Location, written: &WrittenPack) {
        let change = self.0.entry(location.pack).or_default();
        change.added += location.stored_length;
        change.written.get_or_insert_with(|| written.clone());
    }

    pub(crate) fn remove(&mut self, location: Location) {
        self.0.entry(location.pack).or_default().removed += location.stored_length;
    }

    pub(crate) fn apply(self, txn: &mut Txn) -> Result<()> {
        for ((pack, change), record) in self.0.iter().zip(PACKS.get_many(txn, self.0.keys())?) {
            let is_the_same =
                |record: &PackRecord| change.written.as_ref().is_none_or(|new| new.writer == record.writer);
            let Some(mut record) = record.filter(|record| !record.fenced && is_the_same(record)) else {
                let message =
                    format!("pack {pack} was given up while its server was stalled; send the data again");
                return Err(Error::new(ErrorKind::Unavailable, message));
            };
            if let Some(WrittenPack { size, chunk_bytes, replicas, copies, logged, .. }) =
                change.written.clone().filter(|_| record.size == 0)
            {
                if let Some((data, provider)) = logged.zip(copies.first()) {
                    logged_packs::keep_copy(txn, *pack, *provider, &data);
                }
                record = PackRecord { size, chunk_bytes, replicas, copies, ..record };
            }
            record.live_bytes =
                (record.live_bytes + change.added).checked_sub(change.removed).ok_or_else(|| {
                    Error::new(ErrorKind::Damaged, format!("the live bytes of pack {pack} are too few"))
                })?;
            PACKS.put(txn, pack, &record);
            if change.removed > 0 {
                REVIEW.put(txn, pack, &());
            }
        }
        Ok(())
    }
}
