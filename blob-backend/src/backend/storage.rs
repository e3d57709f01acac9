//! Implements the basic file operations for a user.

use std::{ops::Range, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use blobferry_dsi::{
    Algorithm, Deltas, DirEntry, Listing, Metadata, Reader, Result, Storage, StorePath, Stripes, Unfinished,
    Upkeep, Upload, UploadOptions, Versioned, check_put, digest_range, first_entries_after,
};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};

use super::{
    files::{self, FileReader, FileUpload},
    user_storage::UserStorage,
};
use crate::namespace::{Renamed, attempts, change, listing, rename, resolve};

#[async_trait]
impl Storage for UserStorage {
    fn home(&self) -> StorePath {
        self.home.clone()
    }

    async fn stat(&self, path: &StorePath) -> Result<Metadata> {
        self.query(path, resolve::stat).await
    }

    async fn list(&self, path: &StorePath) -> Result<Listing> {
        Ok(self.entries_from(self.query(path, listing::start_listing).await?, usize::MAX))
    }

    async fn list_after(&self, path: &StorePath, after: &str, limit: usize) -> Result<Vec<DirEntry>> {
        let start = self.query(path, listing::start_listing).await?;
        match start.clone().skip_to(after) {
            Some(cursor) => self.entries_from(cursor, limit).take(limit).try_collect().await,
            None => first_entries_after(self.entries_from(start, usize::MAX), after, limit).await,
        }
    }

    async fn create_dir(&self, path: &StorePath) -> Result<()> {
        self.add(path, change::create_dir).await
    }

    async fn remove_dir(&self, path: &StorePath) -> Result<()> {
        self.change(path, change::remove_dir).await
    }

    async fn remove_file(&self, path: &StorePath) -> Result<()> {
        self.change(path, change::remove_file).await
    }

    async fn rename(&self, from: &StorePath, to: &StorePath) -> Result<()> {
        let mut scan = None;
        loop {
            let (target, to) = (to.clone(), to.clone());
            match self
                .change(from, move |namespace, txn, from| rename::rename(namespace, txn, from, &target, scan))
                .await?
            {
                Renamed::Done(pending) => return self.propagate(pending).await,
                Renamed::NeedsScan(due) => {
                    scan = Some(
                        self.run_to_completion(move |transactions| due.take(&transactions.catalog, &to))
                            .await?,
                    )
                }
            }
        }
    }

    async fn set_modified(&self, path: &StorePath, time: SystemTime) -> Result<()> {
        self.change(path, move |namespace, txn, path| change::set_modified(namespace, txn, path, time.into()))
            .await
    }

    async fn set_mode(&self, path: &StorePath, mode: u32) -> Result<()> {
        self.change(path, move |namespace, txn, path| change::set_mode(namespace, txn, path, mode)).await
    }

    async fn open(&self, path: &StorePath) -> Result<Arc<dyn Reader>> {
        Ok(Arc::new(FileReader::open(self, path).await?))
    }

    async fn upload(&self, path: &StorePath, options: UploadOptions) -> Result<Arc<dyn Upload>> {
        Ok(Arc::new(FileUpload::start(self, path, options, Vec::new()).await?))
    }

    async fn put(&self, path: &StorePath, data: Bytes, options: UploadOptions) -> Result<Metadata> {
        check_put(&data, &options)?;
        files::put(self, path, data, options).await
    }

    async fn checksum(&self, path: &StorePath, algorithm: Algorithm, range: Range<u64>) -> Result<String> {
        let file = FileReader::open(self, path).await?;
        let version = &file.snapshot.version;
        if algorithm == Algorithm::Adler32
            && range.start == 0
            && range.end >= version.record.size
            && let Some(digest) = self.store.publisher.recent_digests.take((version.blob, version.number))
        {
            return Ok(format!("{digest:08x}"));
        }
        digest_range(Arc::new(file), algorithm, range).await
    }

    fn versioned(&self) -> Option<&dyn Versioned> {
        Some(self)
    }

    fn deltas(&self) -> Option<&dyn Deltas> {
        Some(self)
    }

    fn stripes(&self) -> Option<&dyn Stripes> {
        Some(self)
    }

    fn upkeep(&self) -> Option<&dyn Upkeep> {
        Some(self)
    }

    async fn unfinished(&self, path: &StorePath) -> Result<Option<Unfinished>> {
        let expiry = self.store.config.upload_expiry;
        let found = self
            .query(path, move |namespace, view, path| attempts::unfinished(namespace, view, path, expiry));
        Ok(found.await?.map(|(_, unfinished)| unfinished))
    }
}
