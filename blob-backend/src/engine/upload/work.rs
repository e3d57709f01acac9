//! The input and the output of the job that stores one span.

use std::{collections::BTreeMap, ops::Range};

use blobferry_chunker::ChunkId;
use blobferry_dsi::EncodedChunk;
use bytes::Bytes;

use super::adler::AdlerSums;
use crate::engine::{
    packs::{Location, NewChunk},
    read::Snapshot,
    tree::{Extent, Tree},
};

/// What a range of the upload is made of, where that is not zeros.
pub(super) enum Source {
    Chunk(EncodedChunk),
    /// A version, and the offset in it.
    Copy(Snapshot, u64),
}

/// Received bytes of one span, by offset in the upload's tree.
pub(super) type Pieces = BTreeMap<u64, Bytes>;

/// The input of one job.
pub(super) enum Work {
    Bytes(Pieces),
    /// A range in one span, and the parts of it that are not zeros.
    Parts(Range<u64>, Vec<(Range<u64>, Source)>),
    /// Whole spans of a version from an offset on, or of zeros.
    Spans(Range<u64>, Option<(Snapshot, u64)>),
}

/// The output of a job: consecutive bytes, turned into extents. What no extent covers is zeros.
pub(super) struct Run {
    /// It lies in one span, unless `shared_from` is set.
    pub(super) range: Range<u64>,
    pub(super) extents: Vec<Extent>,
    /// The extents whose chunks the catalog had when they were looked up.
    pub(super) hits: Vec<Extent>,
    /// The chunks that the catalog did not have.
    pub(super) new_chunks: Vec<NewChunk>,
    /// The stored copies that some of `new_chunks` replace, because their packs are not whole.
    pub(super) replaced: Vec<(ChunkId, Location)>,
    /// Set if the run is whole spans of a tree from an offset on. The upload's handle pins the
    /// trees that it copies from.
    pub(super) shared_from: Option<(Tree, u64)>,
    /// The Adler-32 sums, which are empty unless the run arrived as plain bytes.
    pub(super) sums: AdlerSums,
}

impl Run {
    pub(super) fn new(range: Range<u64>) -> Self {
        Self {
            range,
            extents: Vec::new(),
            hits: Vec::new(),
            new_chunks: Vec::new(),
            replaced: Vec::new(),
            shared_from: None,
            sums: AdlerSums::default(),
        }
    }
}
