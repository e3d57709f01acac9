//! The guard around the calls on files and folders, which every backend has.

use std::{ops::Range, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use blobferry_dsi::{
    Algorithm, Deltas, DirEntry, ErrorKind, Listing, Metadata, Reader, Result, Storage, StorePath, Stripe,
    StripedUpload, Stripes, Unfinished, Upkeep, Upload, UploadOptions, Versioned,
};
use bytes::Bytes;

use super::{
    guard::{GuardedStorage, offered},
    handles::Handle,
};
use crate::Action::{Read, Write};

#[async_trait]
impl Storage for GuardedStorage {
    fn home(&self) -> StorePath {
        self.inner.home()
    }

    async fn stat(&self, path: &StorePath) -> Result<Metadata> {
        self.calls.run("stat", self.check(Read, path), self.inner.stat(path)).await
    }

    async fn list(&self, path: &StorePath) -> Result<Listing> {
        let entries = self.calls.run("list", self.check(Read, path), self.inner.list(path)).await?;
        Ok(self.calls.limited_stream(entries))
    }

    async fn list_after(&self, path: &StorePath, after: &str, limit: usize) -> Result<Vec<DirEntry>> {
        self.calls.run("list", self.check(Read, path), self.inner.list_after(path, after, limit)).await
    }

    async fn create_dir(&self, path: &StorePath) -> Result<()> {
        let mut allowed = self.check(Write, path);
        // Clients make every ancestor of a path in turn, also those that they may only read.
        if allowed.is_err() && self.stat(path).await.is_ok() {
            allowed = Err(ErrorKind::AlreadyExists.into());
        }
        self.calls.run("create_dir", allowed, self.inner.create_dir(path)).await
    }

    async fn remove_dir(&self, path: &StorePath) -> Result<()> {
        self.calls.run("remove_dir", self.check(Write, path), self.inner.remove_dir(path)).await?;
        tracing::info!(path = path.as_str(), "removed a folder");
        Ok(())
    }

    async fn remove_file(&self, path: &StorePath) -> Result<()> {
        self.calls.run("remove_file", self.check(Write, path), self.inner.remove_file(path)).await?;
        tracing::info!(path = path.as_str(), "removed a file");
        Ok(())
    }

    async fn rename(&self, from: &StorePath, to: &StorePath) -> Result<()> {
        // A move takes the content to where the scope may allow reading, so it counts as reading too.
        let allowed = self.check(Write, from).and(self.check(Read, from)).and(self.check(Write, to));
        self.calls.run("rename", allowed, self.inner.rename(from, to)).await?;
        tracing::info!(from = from.as_str(), to = to.as_str(), "renamed");
        Ok(())
    }

    async fn set_modified(&self, path: &StorePath, time: SystemTime) -> Result<()> {
        self.calls.run("set_modified", self.check(Write, path), self.inner.set_modified(path, time)).await
    }

    async fn set_mode(&self, path: &StorePath, mode: u32) -> Result<()> {
        self.calls.run("set_mode", self.check(Write, path), self.inner.set_mode(path, mode)).await?;
        tracing::info!(path = path.as_str(), mode = format!("{mode:04o}"), "changed a mode");
        Ok(())
    }

    async fn open(&self, path: &StorePath) -> Result<Arc<dyn Reader>> {
        let reader = self.calls.run("open", self.check(Read, path), self.inner.open(path)).await;
        Ok(Handle::new(self.calls.audit(reader, format_args!("open {path}"))?, path, &self.calls))
    }

    async fn upload(&self, path: &StorePath, options: UploadOptions) -> Result<Arc<dyn Upload>> {
        let allowed = self.check_publish(path, &options.terms);
        let upload = self.calls.run("upload", allowed, self.inner.upload(path, options)).await;
        Ok(Handle::new(self.calls.audit(upload, format_args!("upload {path}"))?, path, &self.calls))
    }

    async fn put(&self, path: &StorePath, data: Bytes, options: UploadOptions) -> Result<Metadata> {
        let allowed = self.check_publish(path, &options.terms);
        let outcome = self.calls.run("put", allowed, self.inner.put(path, data, options)).await;
        self.calls.audit(outcome, format_args!("put {path}"))
    }

    async fn unfinished(&self, path: &StorePath) -> Result<Option<Unfinished>> {
        if self.check(Write, path).is_err() {
            return Ok(None);
        }
        self.calls.run("unfinished", Ok(()), self.inner.unfinished(path)).await
    }

    async fn checksum(&self, path: &StorePath, algorithm: Algorithm, range: Range<u64>) -> Result<String> {
        let call = self.inner.checksum(path, algorithm, range);
        self.calls.run_unlimited("checksum", self.check(Read, path), call).await
    }

    fn versioned(&self) -> Option<&dyn Versioned> {
        self.inner.versioned().map(|_| self as _)
    }

    fn deltas(&self) -> Option<&dyn Deltas> {
        self.inner.deltas().map(|_| self as _)
    }

    fn stripes(&self) -> Option<&dyn Stripes> {
        self.inner.stripes().map(|_| self as _)
    }

    fn upkeep(&self) -> Option<&dyn Upkeep> {
        self.inner.upkeep().map(|_| self as _)
    }
}

#[async_trait]
impl Stripes for GuardedStorage {
    async fn upload_striped(
        &self,
        path: &StorePath,
        options: UploadOptions,
    ) -> Result<Arc<dyn StripedUpload>> {
        let allowed = self.check_publish(path, &options.terms);
        let call = offered(self.inner.stripes())?.upload_striped(path, options);
        let upload = self.calls.run("upload", allowed, call).await;
        Ok(Handle::new(self.calls.audit(upload, format_args!("upload {path}"))?, path, &self.calls))
    }

    async fn join(&self, path: &StorePath, ticket: &[u8]) -> Result<Arc<dyn Stripe>> {
        let call = offered(self.inner.stripes())?.join(path, ticket);
        Ok(Handle::new(self.calls.run("join", self.check(Write, path), call).await?, path, &self.calls))
    }
}
