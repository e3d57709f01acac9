//! The chunk index: where each chunk lies, and how many leaves use it.
//!
//! A chunk has a record exactly while a leaf uses it.

use std::collections::{BTreeMap, BTreeSet};

use blobferry_chunker::ChunkId;
use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    chunk::Location,
    in_flight::NewChunk,
    registry::{self, LiveBytes, PACKS, WrittenPack},
};
use crate::catalog::{Space, Table, Txn, View};

pub(crate) const CHUNKS: Table<ChunkId, ChunkRecord> = Table::new(Space::Chunks);

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct ChunkRecord {
    pub(crate) location: Location,
    /// The length before compression.
    pub(crate) length: u32,
    pub(crate) references: u64,
    /// The stored copy failed a check, so the next upload of this content replaces it.
    pub(crate) damaged: bool,
}

/// For each chunk, whether the store has a copy that is not known to be damaged.
pub(crate) fn are_stored<'a>(
    view: &dyn View,
    ids: impl IntoIterator<Item = &'a ChunkId>,
) -> Result<Vec<bool>> {
    Ok(CHUNKS
        .get_many(view, ids)?
        .into_iter()
        .map(|record| record.is_some_and(|record| !record.damaged))
        .collect())
}

/// Indexes chunks whose packs are durable, unless a good copy got there first. The same
/// transaction must store a leaf that uses each.
pub(crate) fn insert_new<'a>(txn: &mut Txn, chunks: impl IntoIterator<Item = &'a NewChunk>) -> Result<()> {
    let chunks: BTreeMap<_, _> = chunks.into_iter().map(|chunk| (chunk.id, chunk)).collect();
    let (mut live, mut healed) = (LiveBytes::default(), BTreeSet::new());
    for (chunk, known) in chunks.values().zip(CHUNKS.get_many(txn, chunks.keys())?) {
        let references = match known {
            None => 0,
            Some(known) if known.damaged && known.location == chunk.location => {
                let message = format!("chunk {} was damaged as it was stored; send the data again", chunk.id);
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
            Some(known) if known.damaged => {
                live.remove(known.location);
                healed.insert((known.location.pack, chunk.location.pack));
                known.references
            }
            Some(_) => continue,
        };
        live.add(chunk.location, chunk.written()?);
        CHUNKS.put(
            txn,
            &chunk.id,
            &ChunkRecord { location: chunk.location, length: chunk.length, references, damaged: false },
        );
    }
    live.apply(txn)?;
    // The files that used a damaged chunk may have asked for more copies than this upload.
    healed.into_iter().try_for_each(|(old, new)| {
        let replicas = PACKS.require(txn, &old)?.replicas;
        registry::raise_replicas(txn, &[new], replicas)
    })
}

pub(crate) fn retain(txn: &mut Txn, gained: &BTreeMap<ChunkId, u64>) -> Result<()> {
    for ((id, count), record) in gained.iter().zip(CHUNKS.get_many(txn, gained.keys())?) {
        let mut record = record.ok_or_else(|| miscounted(id))?;
        record.references += count;
        CHUNKS.put(txn, id, &record);
    }
    Ok(())
}

pub(crate) fn release(txn: &mut Txn, lost: &BTreeMap<ChunkId, u64>) -> Result<()> {
    let mut live = LiveBytes::default();
    for ((id, count), record) in lost.iter().zip(CHUNKS.get_many(txn, lost.keys())?) {
        let mut record = record.filter(|record| record.references >= *count).ok_or_else(|| miscounted(id))?;
        record.references -= count;
        if record.references == 0 {
            live.remove(record.location);
            CHUNKS.remove(txn, id);
        } else {
            CHUNKS.put(txn, id, &record);
        }
    }
    live.apply(txn)
}

/// Sets or clears the damage mark of `copies`. Returns the chunks for which the index still points at that
/// copy.
pub(crate) fn set_damaged(
    txn: &mut Txn,
    copies: &[(ChunkId, Location)],
    damaged: bool,
) -> Result<Vec<ChunkId>> {
    let mut in_use = Vec::new();
    for ((id, location), record) in copies.iter().zip(CHUNKS.get_many(txn, copies.iter().map(|(id, _)| id))?)
    {
        if let Some(record) = record.filter(|record| record.location == *location) {
            CHUNKS.put(txn, id, &ChunkRecord { damaged, ..record });
            in_use.push(*id);
        }
    }
    Ok(in_use)
}

/// Points the index at new copies, whose packs are durable, where it still points at the old ones.
pub(crate) fn relocate(txn: &mut Txn, moves: &[(Location, NewChunk)]) -> Result<()> {
    let moves = moves.iter().map(|(from, to)| Ok((to.id, *from, to.location, to.written()?)));
    relocate_to(txn, &moves.collect::<Result<Vec<_>>>()?)
}

/// Each move is a chunk, its old place, its new one, and how the new pack was written.
pub(crate) fn relocate_to(
    txn: &mut Txn,
    moves: &[(ChunkId, Location, Location, &WrittenPack)],
) -> Result<()> {
    let moves: BTreeMap<_, _> =
        moves.iter().map(|&(id, from, to, written)| ((id, from.pack), (from, to, written))).collect();
    let mut live = LiveBytes::default();
    for (((id, _), &(from, location, written)), record) in
        moves.iter().zip(CHUNKS.get_many(txn, moves.keys().map(|(id, _)| id))?)
    {
        if let Some(record) = record.filter(|record| record.location == from) {
            live.remove(from);
            live.add(location, written);
            CHUNKS.put(txn, id, &ChunkRecord { location, damaged: false, ..record });
        }
    }
    live.apply(txn)
}

fn miscounted(id: &ChunkId) -> Error {
    Error::new(ErrorKind::Damaged, format!("the reference count of chunk {id} is too low"))
}
