//! A version as a list of chunks, for clients that keep chunks of their own.
//!
//! An extent that uses only a part of its chunk is shown as a chunk of its own, hashed afresh: the
//! other part may be content that the reader has no right to.

use std::ops::Range;

use blobferry_chunker::{ChunkId, encode};
use blobferry_dsi::{EncodedChunk, Error, ErrorKind, MappedChunk, Result};

use super::snapshot::Snapshot;
use crate::engine::tree::{Extent, shape::SPAN};

const MAX_MAPPED: usize = 16_384;
/// One answer of a map reads no more than about this to hash parts of chunks.
const MAX_REHASHED: u64 = 8 << 20;
const MAX_FETCHED: u64 = 8 << 20;

impl Snapshot {
    /// See [`blobferry_dsi::ChunkReader::map`].
    pub(crate) async fn map(&self, range: Range<u64>, limit: usize) -> Result<Vec<MappedChunk>> {
        self.fetch(move |snapshot| snapshot.map_blocking(range, limit.min(MAX_MAPPED))).await
    }

    /// See [`blobferry_dsi::ChunkReader::chunks`].
    pub(crate) async fn chunks(&self, range: Range<u64>) -> Result<Vec<(u64, EncodedChunk)>> {
        let range = self.clip(range);
        if range.end - range.start > MAX_FETCHED {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("one read of chunks is limited to {MAX_FETCHED} bytes"),
            ));
        }
        self.fetch(move |snapshot| snapshot.encoded(&snapshot.whole_extents(range, usize::MAX)?)).await
    }

    /// Whether no chunk of the version is known to be damaged, or has lost its pack. Blocks.
    pub(crate) fn is_sound(&self) -> Result<bool> {
        let mut rest = 0..u64::MAX;
        loop {
            let extents = self.extents(rest.clone(), MAX_MAPPED)?;
            let Some(last) = extents.last() else { return Ok(true) };
            rest.start = last.range().end;
            if self.are_stored(&extents)?.contains(&false) {
                return Ok(false);
            }
        }
    }

    fn map_blocking(&self, range: Range<u64>, limit: usize) -> Result<Vec<MappedChunk>> {
        // A mirror stays open for days, and asks again about what was lost.
        self.checked_packs.forget_faults();
        let extents = self.whole_extents(range, limit)?;
        let (mut mapped, mut rehashed) = (Vec::with_capacity(extents.len()), 0);
        for (extent, is_stored) in extents.iter().zip(self.are_stored(&extents)?) {
            let hash = if !is_stored {
                None
            } else if extent.length == extent.chunk.length {
                Some(extent.chunk.id.0)
            } else {
                rehashed += u64::from(extent.chunk.length);
                match self.core.fetch_each(&[*extent], Extent::bytes_in) {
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

    fn encoded(&self, extents: &[Extent]) -> Result<Vec<(u64, EncodedChunk)>> {
        self.core.fetch_each(extents, |extent, whole| {
            let (id, bytes) = if extent.length == extent.chunk.length {
                (extent.chunk.id, whole.encoded.clone())
            } else {
                extent.bytes_in(whole).map(|data| (ChunkId::of(&data), encode(data).1))?
            };
            Ok((extent.start, EncodedChunk::new(id.0, extent.length, bytes)))
        })
    }

    /// The first `limit` extents that overlap `range`, unclipped.
    fn whole_extents(&self, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        let range = self.clip(range);
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let (span_start, end) = (range.start / SPAN * SPAN, range.end.next_multiple_of(SPAN));
        let before = if span_start < range.start {
            self.extents(span_start..range.start, usize::MAX)?.len()
        } else {
            0
        };
        let mut extents = self.extents(span_start..end, limit.saturating_add(before))?;
        extents.retain(|extent| extent.clip(&range).is_some());
        extents.truncate(limit);
        Ok(extents)
    }

    fn are_stored(&self, extents: &[Extent]) -> Result<Vec<bool>> {
        let ids: Vec<_> = extents.iter().map(|extent| extent.chunk.id).collect();
        let found = self.core.find_chunks(&ids, &self.checked_packs)?;
        Ok(found.into_iter().map(|chunk| chunk.is_some_and(|chunk| chunk.is_readable())).collect())
    }
}
