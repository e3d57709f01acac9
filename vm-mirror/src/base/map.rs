//! What is known so far of which chunk lies where.

use std::ops::Range;

use blobferry_chunker::ChunkId;
use parking_lot::Mutex;
use rangemap::{RangeMap, RangeSet};

/// The most chunks that one look-up copies.
const PAGE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Chunk {
    pub(crate) offset: u64,
    pub(crate) length: usize,
    /// `None` if the server knows it to be damaged.
    pub(crate) id: Option<ChunkId>,
}

impl Chunk {
    pub(crate) fn end(&self) -> u64 {
        self.offset.saturating_add(self.length as u64)
    }
}

#[derive(Default)]
pub(super) struct Map {
    pub(super) loaded: Mutex<Loaded>,
    /// Held while a region is requested, so that concurrent reads request it once. Indexed by region number.
    pub(super) loading: [tokio::sync::Mutex<()>; 16],
}

#[derive(Default)]
pub(super) struct Loaded {
    /// The byte ranges whose map has been loaded. Within them, what no chunk covers is zeros.
    pub(super) known: RangeSet<u64>,
    pub(super) chunks: RangeMap<u64, Chunk>,
}

impl Loaded {
    /// Up to [`PAGE`] chunks from the start of a loaded range, and the offset up to which that list is complete.
    pub(super) fn within(&self, range: Range<u64>) -> (Vec<Chunk>, u64) {
        let chunks: Vec<_> = self.chunks.overlapping(&range).take(PAGE).map(|(_, chunk)| *chunk).collect();
        let end = chunks.get(PAGE - 1).map_or(range.end, |last| last.end().min(range.end));
        (chunks, end)
    }
}
