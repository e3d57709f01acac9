//! Getting chunks from the server, each once however many reads want it.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use blobferry_chunker::ChunkId;
use blobferry_client::{Error, ErrorKind, Result};
use bytes::Bytes;
use futures::FutureExt;
use rangemap::RangeSet;

use super::{Base, Chunk, SharedFetch, VerifiedChunks};
use crate::disk::{blocking, interrupted};

impl Base {
    /// The verified bytes of `chunks`, which are a few MiB at most.
    pub(super) async fn fetch(self: &Arc<Self>, chunks: &[Chunk]) -> Result<Vec<Bytes>> {
        let mut found = Vec::with_capacity(chunks.len());
        for (chunk, (id, fetch)) in chunks.iter().zip(self.start_or_join_fetches(chunks)?) {
            let data = fetch.await?.get(&id).filter(|data| data.len() == chunk.length).cloned();
            found.push(data.ok_or_else(|| self.damaged(chunk.offset, "the server did not send it"))?);
        }
        Ok(found)
    }

    fn start_or_join_fetches(self: &Arc<Self>, chunks: &[Chunk]) -> Result<Vec<(ChunkId, SharedFetch)>> {
        let id = |chunk: &Chunk| chunk.id.ok_or_else(|| self.damaged(chunk.offset, "the server has lost it"));
        let named = chunks.iter().map(|chunk| Ok((id(chunk)?, *chunk))).collect::<Result<Vec<_>>>()?;
        let mut in_flight = self.in_flight.lock();
        let mut new = named.clone();
        let mut seen = HashSet::new();
        new.retain(|(id, _)| !in_flight.contains_key(id) && seen.insert(*id));
        if !new.is_empty() {
            // A task of its own, so that it ends even if the read that began it is dropped.
            let (base, wanted) = (self.clone(), new.clone());
            let task = tokio::spawn(async move {
                let outcome = base.fetch_all(wanted.clone()).await;
                let mut in_flight = base.in_flight.lock();
                wanted.iter().for_each(|(id, _)| _ = in_flight.remove(id));
                outcome.map(Arc::new)
            });
            let fetch = task.map(|joined| joined.map_err(interrupted)?).boxed().shared();
            in_flight.extend(new.iter().map(|(id, _)| (*id, fetch.clone())));
        }
        Ok(named.iter().map(|(id, _)| (*id, in_flight[id].clone())).collect())
    }

    async fn fetch_all(&self, mut wanted: Vec<(ChunkId, Chunk)>) -> Result<VerifiedChunks> {
        let cache = self.chunk_source.cache.clone();
        // Another process may be fetching the same, or have just done so.
        let (turn, mut verified, wanted) = blocking(move || {
            let turn = wanted.first().and_then(|(id, _)| cache.take_turn(*id));
            let cached = wanted.iter().filter_map(|(id, chunk)| Some((*id, cache.get(*id, chunk.length)?)));
            let verified: VerifiedChunks = cached.collect();
            wanted.retain(|(id, _)| !verified.contains_key(id));
            Ok((turn, verified, wanted))
        })
        .await?;
        if wanted.is_empty() {
            return Ok(verified);
        }
        let ranges: RangeSet<u64> = wanted.iter().map(|(_, chunk)| chunk.offset..chunk.end()).collect();
        let sent = self.chunk_source.remote.run(|client| {
            let (pin, ranges) = (self.pin(), Vec::from_iter(ranges.iter().cloned()));
            Box::pin(async move { client.chunks(&pin, &ranges).await })
        });
        // The client has verified each against the hash that it is filed under here.
        let sent = sent.await?;
        let sent_bytes = sent.iter().map(|chunk| chunk.encoded.bytes.len() as u64).sum();
        self.chunk_source.fetched_bytes.fetch_add(sent_bytes, Ordering::Relaxed);
        let cache = self.chunk_source.cache.clone();
        blocking(move || {
            cache.put(sent.iter().map(|chunk| (ChunkId(chunk.encoded.hash), &chunk.data[..])));
            drop(turn);
            for chunk in sent {
                // An uncompressed chunk lies in the frame that brought it, and would keep all of that in memory.
                let is_in_frame = chunk.data.len() == chunk.encoded.bytes.len();
                let data = if is_in_frame { Bytes::copy_from_slice(&chunk.data) } else { chunk.data };
                verified.insert(ChunkId(chunk.encoded.hash), data);
            }
            Ok(verified)
        })
        .await
    }

    pub(super) fn damaged(&self, offset: u64, why: &str) -> Error {
        Error::new(
            ErrorKind::Damaged,
            format!("{}: the chunk at byte {offset} is damaged: {why}", self.anchor.url),
        )
    }
}
