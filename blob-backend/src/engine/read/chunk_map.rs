//! Presents a version as a list of chunks, for clients that cache chunks of their own.
//!
//! An extent that uses only a part of its chunk is shown as a chunk of its own, with a new hash, because the
//! other part may be content that the reader has no right to.

use std::ops::Range;

use blobferry_chunker::{ChunkId, encode};
use blobferry_dsi::{EncodedChunk, Error, ErrorKind, MappedChunk, Result};

use super::{extent_data, snapshot::Snapshot};
use crate::engine::{
    packs::presence,
    tree::{Extent, shape::SPAN},
};

const MAX_MAPPED: usize = 16_384;
/// One call of [`map`] reads about this much at most to hash parts of chunks.
const MAX_REHASHED: u64 = 8 << 20;
const MAX_FETCHED: u64 = 8 << 20;

/// See [`blobferry_dsi::ChunkReader::map`].
pub(crate) async fn map(snapshot: &Snapshot, range: Range<u64>, limit: usize) -> Result<Vec<MappedChunk>> {
    snapshot.fetch(move |snapshot| map_blocking(snapshot, range, limit.min(MAX_MAPPED))).await
}

/// See [`blobferry_dsi::ChunkReader::chunks`].
pub(crate) async fn chunks(snapshot: &Snapshot, range: Range<u64>) -> Result<Vec<(u64, EncodedChunk)>> {
    let range = snapshot.clip(range);
    if range.end - range.start > MAX_FETCHED {
        return Err(Error::new(
            ErrorKind::Invalid,
            format!("one read of chunks is limited to {MAX_FETCHED} bytes"),
        ));
    }
    snapshot.fetch(move |snapshot| encoded(snapshot, &whole_extents(snapshot, range, usize::MAX)?)).await
}

/// Whether no chunk of the version is marked as damaged or has lost its pack. Blocks.
pub(crate) fn is_intact(snapshot: &Snapshot) -> Result<bool> {
    let mut rest = 0..u64::MAX;
    loop {
        let extents = snapshot.extents(rest.clone(), MAX_MAPPED)?;
        let Some(last) = extents.last() else { return Ok(true) };
        rest.start = last.range().end;
        if are_stored(snapshot, &extents)?.contains(&false) {
            return Ok(false);
        }
    }
}

fn map_blocking(snapshot: &Snapshot, range: Range<u64>, limit: usize) -> Result<Vec<MappedChunk>> {
    // A mirror keeps its reader open for days, so packs that were missing are checked again.
    snapshot.checked_packs.forget_faults();
    let extents = whole_extents(snapshot, range, limit)?;
    let (mut mapped, mut rehashed) = (Vec::with_capacity(extents.len()), 0);
    for (extent, is_stored) in extents.iter().zip(are_stored(snapshot, &extents)?) {
        let hash = if !is_stored {
            None
        } else if extent.length == extent.chunk.length {
            Some(extent.chunk.id.0)
        } else {
            rehashed += u64::from(extent.chunk.length);
            match extent_data::fetch_each(&snapshot.readers.packs, &[*extent], extent_data::bytes_in) {
                Err(error) if error.kind() == ErrorKind::Damaged => None,
                fetched => fetched?.first().map(|data| ChunkId::of(data).0),
            }
        };
        mapped.push(MappedChunk::new(extent.start, extent.length, hash));
        if rehashed > MAX_REHASHED {
            break;
        }
    }
    Ok(mapped)
}

fn encoded(snapshot: &Snapshot, extents: &[Extent]) -> Result<Vec<(u64, EncodedChunk)>> {
    extent_data::fetch_each(&snapshot.readers.packs, extents, |extent, whole| {
        let (id, bytes) = if extent.length == extent.chunk.length {
            (extent.chunk.id, whole.encoded.clone())
        } else {
            extent_data::bytes_in(extent, whole).map(|data| (ChunkId::of(&data), encode(data).1))?
        };
        Ok((extent.start, EncodedChunk::new(id.0, extent.length, bytes)))
    })
}

/// The first `limit` extents that overlap `range`, unclipped.
fn whole_extents(snapshot: &Snapshot, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
    let range = snapshot.clip(range);
    if range.is_empty() {
        return Ok(Vec::new());
    }
    let (span_start, end) = (range.start / SPAN * SPAN, range.end.next_multiple_of(SPAN));
    let before = if span_start < range.start {
        snapshot.extents(span_start..range.start, usize::MAX)?.len()
    } else {
        0
    };
    let mut extents = snapshot.extents(span_start..end, limit.saturating_add(before))?;
    extents.retain(|extent| extent.clip(&range).is_some());
    extents.truncate(limit);
    Ok(extents)
}

fn are_stored(snapshot: &Snapshot, extents: &[Extent]) -> Result<Vec<bool>> {
    let ids: Vec<_> = extents.iter().map(|extent| extent.chunk.id).collect();
    let found = presence::find_chunks(&snapshot.readers.packs, &ids, &snapshot.checked_packs)?;
    Ok(found.into_iter().map(|chunk| chunk.is_some_and(|chunk| chunk.is_readable())).collect())
}
