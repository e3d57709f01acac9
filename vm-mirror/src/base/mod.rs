//! The pinned version under a mirror, read through the cache.

mod fetch;
mod lookup;
mod map;
mod read;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use blobferry_chunker::ChunkId;
use blobferry_client::Result;
use bytes::Bytes;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;

pub(crate) use self::map::Chunk;
use crate::state::Anchor;
use crate::{Cache, Remote};

type VerifiedChunks = HashMap<ChunkId, Bytes>;

/// A request for chunks that is under way. Every read that needs one of them awaits it.
type SharedFetch = Shared<BoxFuture<'static, Result<Arc<VerifiedChunks>>>>;

/// Where a mirror gets chunks from. It outlives a [`Base`], which each commit replaces.
pub(crate) struct ChunkSource {
    pub(crate) remote: Remote,
    pub(crate) cache: Cache,
    pub(crate) fetched_bytes: AtomicU64,
}

pub(crate) struct Base {
    pub(crate) anchor: Anchor,
    chunk_source: Arc<ChunkSource>,
    map: map::Map,
    in_flight: Mutex<HashMap<ChunkId, SharedFetch>>,
}

impl Base {
    pub(crate) fn new(anchor: Anchor, chunk_source: Arc<ChunkSource>) -> Arc<Self> {
        Arc::new(Self { anchor, chunk_source, map: map::Map::default(), in_flight: Mutex::default() })
    }

    /// The part of `range` that the server holds; the rest is zeros.
    fn clip(&self, range: Range<u64>) -> Range<u64> {
        let size = if self.anchor.pin.is_some() { self.anchor.size } else { 0 };
        range.start.min(size)..range.end.min(size)
    }

    pub(crate) fn pin(&self) -> String {
        self.anchor.pin.clone().unwrap_or_default()
    }
}
