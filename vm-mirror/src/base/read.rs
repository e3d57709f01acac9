//! Reading and prefetching: from the cache, and from the server what that lacks.

use std::ops::Range;
use std::sync::Arc;

use blobferry_chunker::SPAN;
use blobferry_client::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::{Base, Chunk};
use crate::disk::blocking;
use crate::prefetch::steps;

/// About so many bytes, or so many ranges, are prefetched in one round trip.
const BATCH: u64 = 1 << 20;
const BATCH_RANGES: usize = 16;

impl Base {
    /// Reads into `buffer`, which holds zeros.
    pub(crate) async fn read(self: &Arc<Self>, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let range = offset..offset + buffer.len() as u64;
        let mut place = |chunk: &Chunk, data: &[u8]| {
            let (start, end) = (chunk.offset.max(range.start), chunk.end().min(range.end));
            buffer[(start - offset) as usize..(end - offset) as usize]
                .copy_from_slice(&data[(start - chunk.offset) as usize..(end - chunk.offset) as usize]);
        };
        for span in steps(range.clone(), SPAN as u64) {
            let (chunks, cache) = (self.chunks_to_read(span).await?, self.chunk_source.cache.clone());
            if chunks.is_empty() {
                continue;
            }
            let look_up = move |chunk: Chunk| (chunk, chunk.id.and_then(|id| cache.get(id, chunk.length)));
            let mut missing = Vec::new();
            for (chunk, data) in blocking(|| Ok(chunks.into_iter().map(look_up).collect::<Vec<_>>())).await? {
                match data {
                    Some(data) => place(&chunk, &data),
                    None => missing.push(chunk),
                }
            }
            for (chunk, data) in missing.iter().zip(self.fetch(&missing).await?) {
                place(chunk, &data);
            }
        }
        Ok(())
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
        let (mut chunks, cache) = (Vec::new(), self.chunk_source.cache.clone());
        for range in batch {
            chunks.extend(self.chunks(range).await?);
        }
        let missing = blocking(move || {
            chunks.retain(|chunk| chunk.id.is_some_and(|id| !cache.has(id)));
            Ok(chunks)
        });
        self.fetch(&missing.await?).await.map(drop)
    }
}
