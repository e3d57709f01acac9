//! Defines the layout of a pack: header, chunks, index, padding and footer.

use blobferry_chunker::{ChunkId, Codec};
use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use super::chunk::{ChunkRef, ChunkToStore, LocatedChunk, Location};
use crate::{
    encoding::to_bytes,
    engine::repository::{Cipher, Identity, RepositoryId, Subject, cipher},
    provider::{PACK_ALIGNMENT, PackId},
};

const MAGIC: [u8; 8] = *b"BFRYPACK";
const VERSION: u32 = 1;
const HEADER_LEN: usize = 37;
const INDEX_ENTRY_LEN: usize = 45;
const FOOTER_LEN: usize = 40;
/// Bounds the memory of all work that is done a pack at a time, however well its chunks compress.
pub(crate) const MAX_CHUNKS: usize = 16_384;

#[derive(BorshSerialize)]
struct Header {
    magic: [u8; 8],
    version: u32,
    repository: RepositoryId,
    pack: PackId,
    encrypted: bool,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct IndexEntry {
    id: ChunkId,
    length: u32,
    offset: u32,
    stored_length: u32,
    codec: Codec,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Footer {
    index_offset: u32,
    index_length: u32,
    /// BLAKE3 of the header followed by the index.
    checksum: [u8; 32],
}

/// Memory for one pack, aligned for direct I/O. Pages are touched only as they fill.
pub(super) struct PackBuffer {
    memory: Vec<u8>,
    start: usize,
    capacity: usize,
}

impl PackBuffer {
    /// `capacity` is a multiple of [`PACK_ALIGNMENT`].
    pub(super) fn new(capacity: usize) -> Self {
        let memory = Vec::<u8>::with_capacity(capacity + PACK_ALIGNMENT);
        let start = memory.as_ptr().addr().next_multiple_of(PACK_ALIGNMENT) - memory.as_ptr().addr();
        Self { memory, start, capacity }
    }

    fn len(&self) -> usize {
        self.memory.len() - self.start
    }

    fn resize(&mut self, length: usize) {
        self.memory.resize(self.start + length, 0);
    }
}

impl AsRef<[u8]> for PackBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.memory[self.start..]
    }
}

/// A pack being filled.
pub(super) struct PackBuilder {
    pack: PackId,
    buffer: PackBuffer,
    index: Vec<IndexEntry>,
    cipher: Option<Cipher>,
}

impl PackBuilder {
    pub(super) fn new(mut buffer: PackBuffer, identity: &Identity, pack: PackId) -> Self {
        buffer.resize(0);
        buffer.memory.extend(header(identity, pack));
        Self { pack, buffer, index: Vec::new(), cipher: identity.cipher.clone() }
    }

    /// Whether `chunk` fits. An empty pack takes any chunk.
    pub(super) fn has_room_for(&self, chunk: &ChunkToStore) -> bool {
        let trailer =
            size_of::<u32>() + (self.index.len() + 1) * INDEX_ENTRY_LEN + cipher::OVERHEAD + FOOTER_LEN;
        let fits = self.buffer.len() + chunk.bytes.len() + trailer <= self.buffer.capacity;
        self.index.is_empty() || (fits && self.index.len() < MAX_CHUNKS)
    }

    pub(super) fn push(&mut self, chunk: &ChunkToStore) -> Location {
        let (offset, stored_length) = (self.buffer.len() as u32, chunk.bytes.len() as u32);
        self.buffer.memory.extend_from_slice(&chunk.bytes);
        let codec = chunk.codec;
        self.index.push(IndexEntry {
            id: chunk.chunk.id,
            length: chunk.chunk.length,
            offset,
            stored_length,
            codec,
        });
        Location { pack: self.pack, offset, stored_length, codec }
    }

    /// Appends the index and the footer. Returns the pack, and the sum of its chunks' stored lengths.
    pub(super) fn finish(mut self) -> (PackBuffer, u32) {
        let chunk_bytes = (self.buffer.len() - HEADER_LEN) as u32;
        let mut index = to_bytes(&self.index);
        if let Some(cipher) = &self.cipher {
            index = cipher.seal(Subject::Index(self.pack), &index).into();
        }
        let footer = Footer {
            index_offset: self.buffer.len() as u32,
            index_length: index.len() as u32,
            checksum: checksum(&self.buffer.as_ref()[..HEADER_LEN], &index),
        };
        self.buffer.memory.extend(index);
        self.buffer.resize((self.buffer.len() + FOOTER_LEN).next_multiple_of(PACK_ALIGNMENT) - FOOTER_LEN);
        self.buffer.memory.extend(to_bytes(&footer));
        (self.buffer, chunk_bytes)
    }
}

/// Estimates how many chunks a pack has, from the size of its index.
pub(crate) fn estimate_chunks(size: u32, chunk_bytes: u32) -> usize {
    size.saturating_sub(chunk_bytes) as usize / INDEX_ENTRY_LEN
}

/// Reads and verifies the index of a pack of `size` bytes. Blocks.
pub(crate) fn read_index(
    read: impl Fn(std::ops::Range<u32>) -> Result<bytes::Bytes>,
    identity: &Identity,
    pack: PackId,
    size: u32,
) -> Result<Vec<LocatedChunk>> {
    let damaged =
        || Error::new(ErrorKind::Damaged, format!("the header or the index of pack {pack} is damaged"));
    let footer_offset = size.checked_sub(FOOTER_LEN as u32).ok_or_else(damaged)?;
    let footer = Footer::try_from_slice(&read(footer_offset..size)?).map_err(|_| damaged())?;
    let end = footer
        .index_offset
        .checked_add(footer.index_length)
        .filter(|end| *end <= footer_offset)
        .ok_or_else(damaged)?;
    let mut index = read(footer.index_offset..end)?;
    let found = read(0..HEADER_LEN as u32)?;
    if checksum(&found, &index) != footer.checksum {
        return Err(damaged());
    }
    if found != header(identity, pack) {
        let why =
            format!("pack {pack} is of another repository, or of a format newer than version {VERSION}");
        return Err(Error::new(ErrorKind::Damaged, why));
    }
    if let Some(cipher) = &identity.cipher {
        index = cipher.open(Subject::Index(pack), &index).ok_or_else(damaged)?;
    }
    let entries = Vec::<IndexEntry>::try_from_slice(&index).map_err(|_| damaged())?;
    let locate = |IndexEntry { id, length, offset, stored_length, codec }| {
        let fits = offset.checked_add(stored_length).is_some_and(|end| end <= footer.index_offset);
        fits.then_some((ChunkRef { id, length }, Location { pack, offset, stored_length, codec }))
            .ok_or_else(damaged)
    };
    entries.into_iter().map(locate).collect()
}

fn header(identity: &Identity, pack: PackId) -> Vec<u8> {
    to_bytes(&Header {
        magic: MAGIC,
        version: VERSION,
        repository: identity.repository,
        pack,
        encrypted: identity.cipher.is_some(),
    })
}

fn checksum(header: &[u8], index: &[u8]) -> [u8; 32] {
    blake3::Hasher::new().update(header).update(index).finalize().into()
}
