//! Reading and prefetching: from the cache, and from the server what that lacks.

use std::ops::Range;
use std::sync::Arc;

use blobferry_client::Result;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use super::{Base, Chunk};
use crate::disk::blocking;
use crate::pieces::{part_of, zeros};
use crate::prefetch::steps;

/// About so many bytes, or so many ranges, are prefetched in one round trip.
const BATCH: u64 = 1 << 20;
const BATCH_RANGES: usize = 16;

impl Base {
    /// Adds the bytes of `range`, which lies within one span, to `pieces`.
    pub(crate) async fn read(
        self: &Arc<Self>,
        range: Range<u64>,
        pieces: &mut impl Extend<Bytes>,
    ) -> Result<()> {
        let chunks = self.chunks_to_read(range.clone()).await?;
        let cached = self.cached(&chunks, range.clone()).await?;
        let missing = chunks.iter().zip(&cached).filter(|(_, data)| data.is_none()).map(|(chunk, _)| *chunk);
        let mut fetched = self.fetch(&Vec::from_iter(missing)).await?.into_iter();
        let mut position = range.start;
        for (chunk, data) in chunks.iter().zip(cached) {
            let data = data.or_else(|| fetched.next());
            let data = data.ok_or_else(|| self.damaged(chunk.offset, "the server did not send it"))?;
            let (start, end) = (chunk.offset.max(position), chunk.end().min(range.end));
            let within = (start - chunk.offset) as usize..(end - chunk.offset) as usize;
            pieces.extend(zeros(start - position).chain([part_of(&data, within)]));
            position = end;
        }
        pieces.extend(zeros(range.end - position));
        Ok(())
    }

    /// What the cache has of each of `chunks`. Those that reach beyond `range` stay in memory, since a
    /// read of the rest is likely to follow.
    async fn cached(&self, chunks: &[Chunk], range: Range<u64>) -> Result<Vec<Option<Bytes>>> {
        let cache = &self.chunk_source.cache;
        let held: Vec<_> = chunks.iter().map(|chunk| cache.held(chunk.id?, chunk.length)).collect();
        if held.iter().all(Option::is_some) {
            return Ok(held);
        }
        let (cache, chunks) = (cache.clone(), chunks.to_vec());
        let load = move |chunk: &Chunk| {
            if chunk.offset < range.start || chunk.end() > range.end {
                cache.get_and_hold(chunk.id?, chunk.length)
            } else {
                cache.get(chunk.id?, chunk.length)
            }
        };
        blocking(move || {
            Ok(held.into_iter().zip(&chunks).map(|(held, chunk)| held.or_else(|| load(chunk))).collect())
        })
        .await
    }

    /// Brings `ranges` into the cache, in order, leaving a login free for reads that cannot wait.
    pub(crate) async fn prefetch(self: Arc<Self>, ranges: Vec<Range<u64>>) -> Result<()> {
        let mut batches = vec![Vec::new()];
        for range in ranges {
            for span in steps(self.clip(range), BATCH) {
                let is_full = |batch: &&mut Vec<Range<u64>>| {
                    batch.len() >= BATCH_RANGES
                        || batch.iter().map(|span| span.end - span.start).sum::<u64>() >= BATCH
                };
                match batches.last_mut().filter(|batch| !is_full(batch)) {
                    Some(batch) => batch.push(span),
                    None => batches.push(vec![span]),
                }
            }
        }
        stream::iter(batches).map(|batch| self.clone().prefetch_batch(batch)).buffered(2).try_collect().await
    }

    async fn prefetch_batch(self: Arc<Self>, batch: Vec<Range<u64>>) -> Result<()> {
        let (mut chunks, cache) = (self.chunks_of_all(batch).await?, self.chunk_source.cache.clone());
        let missing = blocking(move || {
            chunks.retain(|chunk| chunk.id.is_some_and(|id| !cache.has(id)));
            Ok(chunks)
        });
        self.fetch(&missing.await?).await.map(drop)
    }

    /// Brings what the cache has of `ranges` into memory.
    pub(crate) async fn preload(self: Arc<Self>, ranges: Vec<Range<u64>>) -> Result<()> {
        let (chunks, cache) = (self.chunks_of_all(ranges).await?, self.chunk_source.cache.clone());
        blocking(move || {
            chunks.iter().for_each(|chunk| _ = chunk.id.map(|id| cache.get_and_hold(id, chunk.length)));
            Ok(())
        })
        .await
    }

    async fn chunks_of_all(&self, ranges: Vec<Range<u64>>) -> Result<Vec<Chunk>> {
        let mut chunks = Vec::new();
        for range in ranges {
            chunks.extend(self.chunks(range).await?);
        }
        Ok(chunks)
    }
}
