//! The guard around the calls on chunks.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use blobferry_dsi::{ChunkReader, DeltaUpload, Deltas, Result, StorePath, UploadOptions};
use bytes::Bytes;

use super::{
    guard::{GuardedStorage, offered},
    handles::Handle,
};
use crate::Action::{Read, Write};

#[async_trait]
impl Deltas for GuardedStorage {
    async fn open_chunks(&self, source: &StorePath) -> Result<Arc<dyn ChunkReader>> {
        let call = offered(self.inner.deltas())?.open_chunks(source);
        let reader = self.calls.run("open", self.check(Read, source), call).await;
        Ok(Handle::new(self.calls.audit(reader, format_args!("open {source}"))?, source, &self.calls))
    }

    async fn upload_delta(
        &self,
        path: &StorePath,
        options: UploadOptions,
        bases: &[StorePath],
    ) -> Result<Arc<dyn DeltaUpload>> {
        let may_read_bases = bases.iter().try_for_each(|base| self.check(Read, base));
        let allowed = self.check_publish(path, &options.terms).and(may_read_bases);
        let call = offered(self.inner.deltas())?.upload_delta(path, options, bases);
        let upload = self.calls.run("upload", allowed, call).await;
        Ok(Handle::new(self.calls.audit(upload, format_args!("upload {path}"))?, path, &self.calls))
    }

    async fn chunk_size(&self, path: &StorePath) -> Result<u64> {
        let call = offered(self.inner.deltas())?.chunk_size(path);
        self.calls.run("chunk_size", self.check(Write, path), call).await
    }

    /// A match outside the scope counts as none.
    async fn find(&self, size: u64, fingerprint: Option<[u8; 32]>) -> Result<Option<StorePath>> {
        let found =
            self.calls.run("find", Ok(()), offered(self.inner.deltas())?.find(size, fingerprint)).await?;
        Ok(found.filter(|path| self.check(Read, path).is_ok()))
    }

    async fn pin(&self, source: &StorePath, holder: &str, lease: Duration) -> Result<StorePath> {
        let call = offered(self.inner.deltas())?.pin(source, holder, lease);
        self.calls.run("pin", self.check(Read, source), call).await
    }

    async fn unpin(&self, pin: &StorePath, holder: &str) -> Result<()> {
        self.calls.run("unpin", self.check(Read, pin), offered(self.inner.deltas())?.unpin(pin, holder)).await
    }

    async fn hint(&self, source: &StorePath) -> Result<Bytes> {
        self.calls.run("hint", self.check(Read, source), offered(self.inner.deltas())?.hint(source)).await
    }

    async fn set_hint(&self, path: &StorePath, hint: Bytes) -> Result<()> {
        self.calls
            .run("set_hint", self.check(Write, path), offered(self.inner.deltas())?.set_hint(path, hint))
            .await
    }
}
