//! Asks the server which chunk lies where, as reads need it.

use std::ops::Range;

use blobferry_chunker::{ChunkId, SPAN};
use blobferry_client::{Error, ErrorKind, Result};

use super::Base;
use super::map::{Chunk, Loaded};

/// The map is requested in aligned multiples of this many bytes.
const REGION: u64 = SPAN as u64;
const MAX_MAP_REQUEST: u64 = 1 << 30;
/// Beyond this many chunks, about 100 MiB, the map is forgotten and loaded again.
const MAX_CHUNKS: usize = 1 << 19;

impl Base {
    /// The chunks that overlap `range`, in order.
    pub(crate) async fn chunks(&self, mut range: Range<u64>) -> Result<Vec<Chunk>> {
        let mut all = Vec::new();
        while !range.is_empty() {
            let (chunks, end) = self.first_chunks(range.clone()).await?;
            range.start = end.max(chunks.last().map_or(0, Chunk::end));
            all.extend(chunks);
        }
        Ok(all)
    }

    /// Like [`chunks`](Self::chunks), for a `range` within one span. If the map lists damaged chunks, it
    /// has the server try them again and reloads that part of the map.
    pub(super) async fn chunks_to_read(&self, range: Range<u64>) -> Result<Vec<Chunk>> {
        let chunks = self.chunks(range.clone()).await?;
        let lost = chunks.iter().filter(|chunk| chunk.id.is_none()).map(|chunk| chunk.offset..chunk.end());
        let Some(lost) = lost.reduce(|first, last| first.start..last.end) else { return Ok(chunks) };
        let tried = self.chunk_source.remote.run(|client| {
            let (pin, lost) = (self.pin(), [lost.clone()]);
            Box::pin(async move { client.chunks(&pin, &lost).await })
        });
        tried.await?;
        self.map.loaded.lock().known.remove(lost);
        self.chunks(range).await
    }

    /// The chunks that overlap some first part of `wanted`, and the end of that part.
    pub(crate) async fn first_chunks(&self, wanted: Range<u64>) -> Result<(Vec<Chunk>, u64)> {
        let range = self.clip(wanted.clone());
        if range.is_empty() {
            return Ok((Vec::new(), wanted.end));
        }
        let known = || {
            let loaded = self.map.loaded.lock();
            Some(loaded.within(range.start..loaded.known.get(&range.start)?.end.min(range.end)))
        };
        if let Some(found) = known() {
            return Ok(found);
        }
        let region = range.start / REGION;
        let _loading = self.map.loading[region as usize % self.map.loading.len()].lock().await;
        if let Some(found) = known() {
            return Ok(found);
        }
        let start = region * REGION;
        let asked = self.clip(start..range.end.next_multiple_of(REGION).min(start + MAX_MAP_REQUEST));
        let chunks = self.request_map(asked.clone()).await?;
        let mut loaded = self.map.loaded.lock();
        if loaded.chunks.len() > MAX_CHUNKS {
            *loaded = Loaded::default();
        }
        loaded.known.insert(asked.clone());
        loaded.chunks.extend(chunks.into_iter().map(|chunk| (chunk.offset..chunk.end(), chunk)));
        Ok(loaded.within(range.start..range.end.min(asked.end)))
    }

    async fn request_map(&self, range: Range<u64>) -> Result<Vec<Chunk>> {
        let mapped = self.chunk_source.remote.run(|client| {
            let (pin, range) = (self.pin(), range.clone());
            Box::pin(async move { client.map(&pin, range).await })
        });
        let describe = |chunk: blobferry_client::MappedChunk| Chunk {
            offset: chunk.offset,
            length: chunk.length as usize,
            id: chunk.hash.map(ChunkId),
        };
        let chunks: Vec<_> = mapped.await?.into_iter().map(describe).collect();
        let fits = |chunk: &Chunk| {
            (1..=SPAN).contains(&chunk.length)
                && chunk.offset < range.end
                && (range.start + 1..=self.anchor.size).contains(&chunk.end())
        };
        if !chunks.iter().all(fits) || !chunks.is_sorted_by(|a, b| a.end() <= b.offset) {
            return Err(Error::new(
                ErrorKind::Other,
                "the server sent a chunk map that does not fit the image",
            ));
        }
        Ok(chunks)
    }
}
