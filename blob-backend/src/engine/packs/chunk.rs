//! The small types that describe one chunk: its identity, its place in a pack, and its stored bytes.

use blobferry_chunker::{ChunkId, Codec};
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::provider::PackId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(crate) struct ChunkRef {
    pub(crate) id: ChunkId,
    /// The length before compression.
    pub(crate) length: u32,
}

/// Where and how a chunk is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Location {
    pub(crate) pack: PackId,
    pub(super) offset: u32,
    pub(crate) stored_length: u32,
    pub(crate) codec: Codec,
}

impl Location {
    pub(super) fn range(&self) -> std::ops::Range<u32> {
        self.offset..self.offset + self.stored_length
    }
}

pub(crate) type LocatedChunk = (ChunkRef, Location);

/// A chunk ready to be stored.
pub(crate) struct ChunkToStore {
    pub(crate) chunk: ChunkRef,
    pub(crate) codec: Codec,
    /// The compressed bytes, which are encrypted if the store is.
    pub(crate) bytes: Bytes,
}
