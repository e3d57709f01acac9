//! Implements readers and uploads of files, on top of the engine's snapshots and uploads.

use std::{ops::Range, sync::Arc};

use async_trait::async_trait;
use blobferry_dsi::{ByteRanges, ErrorKind, Metadata, Reader, Result, StorePath, Unfinished, UploadOptions};
use bytes::Bytes;

use super::user_storage::UserStorage;
use crate::{
    catalog::{Durability, View},
    engine::{
        read::Snapshot,
        upload::{Publisher, Upload, UploadPlan},
    },
    namespace::{Namespace, attempts, resolve, write},
};

pub(crate) struct FileReader {
    pub(crate) snapshot: Snapshot,
    pub(crate) metadata: Metadata,
}

impl FileReader {
    pub(super) async fn open(storage: &UserStorage, path: &StorePath) -> Result<Self> {
        let (namespace, path) = (storage.namespace.clone(), path.clone());
        let (snapshot, metadata) = Snapshot::open(storage.store.readers.clone(), move |view| {
            resolve::readable(&namespace, view, &path)
        })
        .await?;
        Ok(Self { snapshot, metadata })
    }
}

#[async_trait]
impl Reader for FileReader {
    fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>> {
        self.snapshot.read(range).await
    }

    fn read_size(&self) -> u64 {
        self.snapshot.read_size()
    }

    async fn data_ranges(&self, range: Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
        self.snapshot.data_ranges(range, limit).await
    }
}

pub(super) struct FileUpload {
    pub(super) upload: Upload,
    /// The versions that a delta upload can copy ranges from.
    pub(super) bases: Vec<Snapshot>,
    publisher: Arc<Publisher>,
    namespace: Namespace,
    path: StorePath,
    options: UploadOptions,
}

impl FileUpload {
    pub(super) async fn start(
        storage: &UserStorage,
        path: &StorePath,
        options: UploadOptions,
        bases: Vec<Snapshot>,
    ) -> Result<Self> {
        let storage = &storage.for_one_change();
        let upload = match options.resume.clone() {
            Some(kept) => resume(storage, path.clone(), options.clone(), kept).await?,
            None => begin(storage, path.clone(), options.clone()).await?,
        };
        Ok(Self {
            upload,
            bases,
            publisher: storage.store.publisher.clone(),
            namespace: storage.namespace.clone(),
            path: path.clone(),
            options,
        })
    }
}

async fn begin(storage: &UserStorage, path: StorePath, options: UploadOptions) -> Result<Upload> {
    let namespace = storage.namespace.clone();
    let begin = Upload::begin(storage.store.uploads.clone(), move |txn, upload| {
        let planned = write::plan_upload(&namespace, txn, &path, &options)?;
        attempts::note_attempt(&namespace, txn, &path, upload, &options).map(|()| planned)
    });
    let (upload, overwrites) = begin.await?;
    if overwrites {
        // The attempt must be known after a crash: see `Storage::unfinished`.
        storage.store.catalog.write(Durability::Synced, |_| Ok(())).await?;
    }
    Ok(upload)
}

/// Stores a whole file. It cannot be resumed, so it records no attempt: one sync is enough, and a failure leaves
/// nothing behind.
pub(super) async fn put(
    storage: &UserStorage,
    path: &StorePath,
    data: Bytes,
    options: UploadOptions,
) -> Result<Metadata> {
    let target = Arc::new((storage.namespace.for_one_change(), path.clone(), options));
    let planned = target.clone();
    let begin = Upload::begin(storage.store.uploads.clone(), move |txn, _| {
        let (namespace, path, options) = &*planned;
        let (plan, _) = write::plan_upload(namespace, txn, path, options)?;
        Ok((UploadPlan { is_resumable: false, ..plan }, ()))
    });
    let (upload, ()) = begin.await?;
    if !data.is_empty() {
        upload.write(0, data).await?;
    }
    let commit = storage.store.publisher.commit(&upload, move |txn, content| {
        let (namespace, path, options) = &*target;
        write::publish_put(namespace, txn, path, content, options)
    });
    commit.await
}

async fn resume(
    storage: &UserStorage,
    path: StorePath,
    options: UploadOptions,
    kept: ByteRanges,
) -> Result<Upload> {
    let (namespace, expiry) = (storage.namespace.clone(), storage.store.config.upload_expiry);
    let find = move |view: &dyn View| {
        let (plan, _) = write::plan_upload(&namespace, view, &path, &options)?;
        let (upload, found) = attempts::unfinished(&namespace, view, &path, expiry)?.unzip();
        Unfinished::check_resume(found.as_ref(), &options)?;
        // `check_resume` has refused a resume of nothing.
        Ok((upload.ok_or(ErrorKind::NotFound)?, plan))
    };
    Upload::resume(storage.store.uploads.clone(), kept, find).await
}

#[async_trait]
impl blobferry_dsi::Upload for FileUpload {
    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        self.upload.write(offset, data).await
    }

    async fn checkpoint(&self) -> Result<ByteRanges> {
        self.upload.checkpoint().await
    }

    async fn commit(&self) -> Result<Metadata> {
        let (namespace, path, options) = (self.namespace.clone(), self.path.clone(), self.options.clone());
        let upload = self.upload.id();
        self.publisher
            .commit(&self.upload, move |txn, content| {
                write::publish_upload(&namespace, txn, &path, upload, content, &options)
            })
            .await
    }
}
