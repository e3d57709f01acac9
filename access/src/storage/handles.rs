//! Open files and uploads. They were authorized when they were opened; each call on them has the time limit.

use std::{ops::Range, sync::Arc};

use async_trait::async_trait;
use blobferry_dsi::{
    ByteRanges, ChunkReader, DeltaUpload, EncodedChunk, MappedChunk, Metadata, Part, Reader, Result,
    StorePath, Stripe, StripedUpload, Upload,
};
use bytes::Bytes;

use super::guard::Calls;

/// Wraps any of the backend's handles, and has the traits that it has.
pub(super) struct Handle<T: ?Sized> {
    inner: Arc<T>,
    path: StorePath,
    calls: Arc<Calls>,
}

impl<T: ?Sized> Handle<T> {
    pub(super) fn new(inner: Arc<T>, path: &StorePath, calls: &Arc<Calls>) -> Arc<Self> {
        Arc::new(Self { inner, path: path.clone(), calls: calls.clone() })
    }

    async fn run_commit(&self, commit: impl Future<Output = Result<Metadata>>) -> Result<Metadata> {
        let outcome = self.calls.run("commit", Ok(()), commit).await;
        self.calls.audit(outcome, format_args!("commit {}", self.path))
    }
}

#[async_trait]
impl<T: Reader + ?Sized> Reader for Handle<T> {
    fn metadata(&self) -> &Metadata {
        self.inner.metadata()
    }

    async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>> {
        self.calls.limited(self.inner.read(range)).await
    }

    fn read_size(&self) -> u64 {
        self.inner.read_size()
    }

    async fn data_ranges(&self, range: Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
        self.calls.limited(self.inner.data_ranges(range, limit)).await
    }
}

#[async_trait]
impl ChunkReader for Handle<dyn ChunkReader> {
    async fn map(&self, range: Range<u64>, limit: usize) -> Result<Vec<MappedChunk>> {
        self.calls.limited(self.inner.map(range, limit)).await
    }

    async fn chunks(&self, range: Range<u64>) -> Result<Vec<(u64, EncodedChunk)>> {
        self.calls.limited(self.inner.chunks(range)).await
    }

    async fn file(&self) -> Result<Option<String>> {
        self.calls.limited(self.inner.file()).await
    }
}

#[async_trait]
impl<T: Upload + ?Sized> Upload for Handle<T> {
    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        self.calls.limited(self.inner.write(offset, data)).await
    }

    async fn checkpoint(&self) -> Result<ByteRanges> {
        self.calls.limited(self.inner.checkpoint()).await
    }

    async fn commit(&self) -> Result<Metadata> {
        self.run_commit(self.inner.commit()).await
    }
}

#[async_trait]
impl DeltaUpload for Handle<dyn DeltaUpload> {
    async fn write_parts(&self, offset: u64, parts: Vec<Part>) -> Result<()> {
        self.calls.limited(self.inner.write_parts(offset, parts)).await
    }
}

#[async_trait]
impl StripedUpload for Handle<dyn StripedUpload> {
    fn ticket(&self) -> Vec<u8> {
        self.inner.ticket()
    }

    async fn commit(&self, length: u64) -> Result<Metadata> {
        self.run_commit(self.inner.commit(length)).await
    }
}

#[async_trait]
impl Stripe for Handle<dyn Stripe> {
    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        self.calls.limited(self.inner.write(offset, data)).await
    }

    async fn checkpoint(&self) -> Result<ByteRanges> {
        self.calls.limited(self.inner.checkpoint()).await
    }

    async fn finish(&self) -> Result<ByteRanges> {
        self.calls.limited(self.inner.finish()).await
    }
}
