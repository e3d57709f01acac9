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
    /// Held while asking, so that concurrent reads ask once. Regions share them.
    pub(super) loading: [tokio::sync::Mutex<()>; 16],
}

#[derive(Default)]
pub(super) struct Loaded {
    /// Within these, what no chunk covers is zeros.
    pub(super) known: RangeSet<u64>,
    pub(super) chunks: RangeMap<u64, Chunk>,
}

impl Loaded {
    /// The first chunks of a known range, and how far they describe it.
    pub(super) fn within(&self, range: Range<u64>) -> (Vec<Chunk>, u64) {
        let chunks: Vec<_> = self.chunks.overlapping(&range).take(PAGE).map(|(_, chunk)| *chunk).collect();
        let end = chunks.get(PAGE - 1).map_or(range.end, |last| last.end().min(range.end));
        (chunks, end)
    }
}
