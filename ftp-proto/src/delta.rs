//! What ERET CHUNKS and ESTO DELTA carry on data connections: frames of chunks, and of their places.

mod frame;
mod link;
#[cfg(test)]
mod tests;

use std::ops::Range;

use blobferry_chunker::{ChunkId, Codec};
use bytes::Bytes;
pub use frame::{Answer, Batch, HEADER_LEN, MAX_FRAME_LEN, MAX_ITEMS, Question, frame_len};
pub use link::Link;

use crate::ProtocolError;

/// No chunk crosses a multiple of this many bytes in its file.
pub const SPAN: u64 = blobferry_chunker::SPAN as u64;
/// In ESTO DELTA, each batch starts at a block offset of its own that is a multiple of this.
pub const BATCH_SLOT: u64 = 8 << 20;
/// The most batches that are partly sent at one time, and so the most streams of use.
pub const MAX_OPEN_BATCHES: usize = 16;
/// The keys of ESTO DELTA that name its bases, in the order of their indexes.
pub const BASE_KEYS: [&str; 4] = ["base0", "base1", "base2", "base3"];

/// A chunk as it travels.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Chunk {
    /// BLAKE3 of its uncompressed bytes.
    pub hash: [u8; 32],
    /// Its uncompressed length, 4 MiB at most.
    pub length: u32,
    /// The bytes as they are if there are `length` of them; if fewer, a zstd frame.
    pub bytes: Bytes,
}

impl Chunk {
    /// Describes a chunk, without checking it.
    pub fn new(hash: [u8; 32], length: u32, bytes: Bytes) -> Self {
        Self { hash, length, bytes }
    }

    /// Hashes and compresses `data`. It blocks.
    pub fn encode(data: Bytes) -> Self {
        Self::new(ChunkId::of(&data).0, data.len() as u32, blobferry_chunker::encode(data).1)
    }

    /// The uncompressed bytes, if they have the length and the hash. It blocks.
    pub fn decode(&self) -> Result<Bytes, ProtocolError> {
        let length = self.length as usize;
        blobferry_chunker::decode(
            Codec::of(&self.bytes, length),
            self.bytes.clone(),
            ChunkId(self.hash),
            length,
        )
        .map_err(|why| ProtocolError::new(format!("a chunk is refused: {why}")))
    }
}

/// A chunk at its place in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MappedChunk {
    /// Where it starts.
    pub offset: u64,
    /// Its uncompressed length.
    pub length: u32,
    /// BLAKE3 of its bytes; `None` if the server knows it to be damaged.
    pub hash: Option<[u8; 32]>,
}

impl MappedChunk {
    /// Describes a chunk.
    pub fn new(offset: u64, length: u32, hash: Option<[u8; 32]>) -> Self {
        Self { offset, length, hash }
    }

    /// The bytes of the file that it holds.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.length.into())
    }
}

/// The next bytes of a delta.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Part {
    /// New content.
    Chunk(Chunk),
    /// A range of the base with this index. One that moves by other than a multiple of 4 MiB is
    /// 1 GiB long at most.
    Copy(usize, Range<u64>),
    /// So many zeros.
    Zeros(u64),
}

impl Part {
    /// The number of the file's bytes that it stands for.
    pub fn length(&self) -> u64 {
        match self {
            Self::Chunk(chunk) => chunk.length.into(),
            Self::Copy(_, range) => range.end.saturating_sub(range.start),
            Self::Zeros(length) => *length,
        }
    }
}
