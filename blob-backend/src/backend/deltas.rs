//! Implements delta transfers, chunk reads, pins and hints for a user.

use std::{ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use blobferry_dsi::{
    ChunkReader, DeltaUpload, Deltas, EncodedChunk, Error, ErrorKind, MappedChunk, Part, Result, StorePath,
    UploadOptions,
};
use bytes::Bytes;

use super::{
    files::{FileReader, FileUpload},
    user_storage::UserStorage,
};
use crate::{
    engine::{read::chunk_map, upload::delta},
    namespace::{images, name_of, write},
};

const MAX_BASES: usize = 4;

#[async_trait]
impl Deltas for UserStorage {
    async fn open_chunks(&self, source: &StorePath) -> Result<Arc<dyn ChunkReader>> {
        Ok(Arc::new(FileReader::open(self, source).await?))
    }

    async fn upload_delta(
        &self,
        path: &StorePath,
        options: UploadOptions,
        bases: &[StorePath],
    ) -> Result<Arc<dyn DeltaUpload>> {
        if bases.len() > MAX_BASES {
            return Err(Error::new(ErrorKind::Invalid, format!("a delta has {MAX_BASES} bases at most")));
        }
        let mut opened = Vec::new();
        for base in bases {
            opened.push(FileReader::open(self, base).await?.snapshot);
        }
        Ok(Arc::new(FileUpload::start(self, path, options, opened).await?))
    }

    async fn chunk_size(&self, path: &StorePath) -> Result<u64> {
        let (plan, _) = self
            .query(path, |namespace, view, path| {
                write::plan_upload(namespace, view, path, &UploadOptions::default())
            })
            .await?;
        Ok(plan.chunk_size.bytes().into())
    }

    async fn find(&self, size: u64, fingerprint: Option<[u8; 32]>) -> Result<Option<StorePath>> {
        let found = self
            .query(&self.home, move |namespace, view, _| {
                images::find_content(namespace, view, size, fingerprint)
            })
            .await?;
        let Some(path) = found.as_ref().filter(|_| fingerprint.is_some()) else { return Ok(found) };
        // A damaged copy does not count as a match, because uploading the content again is what repairs it.
        let is_intact = match FileReader::open(self, path).await {
            Ok(reader) => tokio::task::spawn_blocking(move || chunk_map::is_intact(&reader.snapshot)).await?,
            Err(error) => Err(error),
        };
        match is_intact {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Damaged) => Ok(None),
            is_intact => Ok(if is_intact? { found } else { None }),
        }
    }

    async fn pin(&self, source: &StorePath, holder: &str, lease: Duration) -> Result<StorePath> {
        let holder = holder.to_owned();
        self.change(source, move |namespace, txn, source| images::pin(namespace, txn, source, &holder, lease))
            .await
    }

    async fn unpin(&self, pin: &StorePath, holder: &str) -> Result<()> {
        let (namespace, pin, holder) = (self.namespace.clone(), pin.clone(), holder.to_owned());
        self.store.transactions.delete(move |txn| images::unpin(&namespace, txn, &pin, &holder)).await
    }

    async fn hint(&self, source: &StorePath) -> Result<Bytes> {
        Ok(self.query(source, images::hint).await?.into())
    }

    async fn set_hint(&self, path: &StorePath, hint: Bytes) -> Result<()> {
        self.change(path, move |namespace, txn, path| images::set_hint(namespace, txn, path, hint.to_vec()))
            .await
    }
}

#[async_trait]
impl ChunkReader for FileReader {
    async fn map(&self, range: Range<u64>, limit: usize) -> Result<Vec<MappedChunk>> {
        chunk_map::map(&self.snapshot, range, limit).await
    }

    async fn chunks(&self, range: Range<u64>) -> Result<Vec<(u64, EncodedChunk)>> {
        chunk_map::chunks(&self.snapshot, range).await
    }

    async fn file(&self) -> Result<Option<String>> {
        let blob = self.snapshot.version.blob;
        self.snapshot.readers.catalog.read(move |view| name_of(view, blob).map(Some)).await
    }
}

#[async_trait]
impl DeltaUpload for FileUpload {
    async fn write_parts(&self, offset: u64, parts: Vec<Part>) -> Result<()> {
        delta::write_parts(&self.upload, offset, parts, &self.bases).await
    }
}
