//! The engine as a library: blobs and versions, with no paths and no users' rights.

use std::{ops::Range, sync::Arc};

use async_trait::async_trait;
use blobferry_chunker::ChunkSize;
use blobferry_dsi::{
    ByteRanges, Collected, Error, ErrorKind, FileKind, FileStatus, Metadata, Placement, Reader, Result,
    ScrubReport, StoreUsage, Terms, VersionInfo, WriteMode,
};
use bytes::Bytes;
use futures::stream::BoxStream;

use crate::{
    backend::{BlobBackend, FileReader},
    catalog::{Durability, Txn, View, read_rolling},
    config::Config,
    engine::{
        blobs::{BlobId, Content, Note, Published, Version, deletion, queries, records::BLOBS, versions},
        lifecycle::BlobStore,
        read::Snapshot,
        upload::{Publisher, Upload, UploadPlan},
    },
};

/// No user has this name, so it marks the blobs that have no path.
const ACCOUNT: &str = "";

/// A store of versioned blobs. Clones share it.
///
/// Blobs made here have no path, and those of files cannot be reached from here; the two kinds
/// share their chunks. Where a call takes a version as an `Option`, `None` is the latest.
///
/// ```
/// # tokio::runtime::Runtime::new().unwrap().block_on(async {
/// use blobferry_blob_backend::{Config, Engine, WriteOptions};
/// use blobferry_dsi::WriteMode;
///
/// let folder = tempfile::tempdir().unwrap();
/// let engine = Engine::open(Config::new(folder.path())).await?;
/// let blob = engine.create().await?;
/// engine.write(blob, WriteOptions::new(WriteMode::Append), "hello world".into()).await?;
/// engine.write(blob, WriteOptions::new(WriteMode::Patch(6)), "there".into()).await?;
///
/// let first = engine.read(blob, Some(1)).await?;
/// assert_eq!(first.read(6..11).await?.concat(), b"world");
/// assert_eq!(engine.diff((blob, 1), (blob, 2), 0, 10).await?, [6..11]);
/// engine.close().await;
/// # Ok::<_, blobferry_dsi::Error>(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct Engine(Arc<BlobBackend>);

/// How a new version is made.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct WriteOptions {
    /// Where the data lands.
    pub mode: WriteMode,
    /// The version to expect, and the message.
    pub terms: Terms,
    /// Recorded with the version.
    pub author: String,
    /// How new data is cut, if not as the store's configuration says.
    pub chunk_size: Option<ChunkSize>,
}

impl WriteOptions {
    /// Unconditional, with no author and no message.
    pub fn new(mode: WriteMode) -> Self {
        Self { mode, ..Self::default() }
    }
}

impl From<Arc<BlobBackend>> for Engine {
    fn from(backend: Arc<BlobBackend>) -> Self {
        Self(backend)
    }
}

impl Engine {
    /// See [`BlobBackend::open`].
    pub async fn open(config: Config) -> Result<Self> {
        Ok(Self(Arc::new(BlobBackend::open(config).await?)))
    }

    /// Releases the store. Every version that was returned is durable with or without this.
    pub async fn close(&self) {
        blobferry_dsi::Backend::shutdown(&*self.0).await;
    }

    /// Makes a blob that has no version yet.
    pub async fn create(&self) -> Result<BlobId> {
        self.store()
            .transactions
            .write_if_room(Durability::Synced, |txn| versions::create(txn, ACCOUNT))
            .await
    }

    /// Starts the next version. Any number of uploads to one blob move their data at once; each
    /// is numbered, and applied to the version before it, at its commit.
    pub async fn upload(
        &self,
        blob: BlobId,
        options: WriteOptions,
    ) -> Result<Arc<dyn blobferry_dsi::Upload>> {
        let (chunk_size, checked) =
            (options.chunk_size.unwrap_or(self.store().config.chunk_size), options.clone());
        let begin = Upload::begin(self.store().uploads.clone(), move |txn, _| {
            let latest = check_terms(txn, blob, &checked.terms)?;
            let start =
                versions::landing_offset(checked.mode, latest.map_or(0, |latest| latest.record.size))?;
            Ok((UploadPlan::private(start, chunk_size), ()))
        });
        Ok(Arc::new(BlobUpload {
            upload: begin.await?.0,
            publisher: self.store().publisher.clone(),
            blob,
            options,
        }))
    }

    /// Publishes `data` as the next version, and returns its number.
    pub async fn write(&self, blob: BlobId, options: WriteOptions, data: Bytes) -> Result<u64> {
        let upload = self.upload(blob, options).await?;
        upload.write(0, data).await?;
        Ok(upload.commit().await?.version.unwrap_or_default())
    }

    /// Opens a version. It stays readable while the reader is held, even if it is deleted.
    pub async fn read(&self, blob: BlobId, version: Option<u64>) -> Result<Arc<dyn Reader>> {
        let (snapshot, ()) =
            Snapshot::open(self.store().readers.clone(), move |view| Ok((find(view, blob, version)?, ())))
                .await?;
        Ok(Arc::new(FileReader { metadata: describe(&snapshot.version), snapshot }))
    }

    /// The latest version, its size, and the history as a whole; `None` before the first version.
    pub async fn status(&self, blob: BlobId) -> Result<Option<FileStatus>> {
        let status = move |view: &dyn View| {
            versions::latest(view, own(view, blob)?)?
                .map(|latest| versions::status(view, &latest))
                .transpose()
        };
        self.store().catalog.read(status).await
    }

    /// The first `limit` versions with numbers above `after`.
    pub async fn versions(&self, blob: BlobId, after: u64, limit: usize) -> Result<Vec<VersionInfo>> {
        self.store()
            .catalog
            .read(move |view| versions::describe_page(view, own(view, blob)?, after, limit))
            .await
    }

    /// Like `versions`, but waits until there is at least one.
    pub async fn watch(&self, blob: BlobId, after: u64, limit: usize) -> Result<Vec<VersionInfo>> {
        queries::watch(&self.store().catalog, move |view| own(view, blob), after, limit).await
    }

    /// Makes a blob whose version 1 equals a version of another, in constant time.
    pub async fn clone_blob(&self, blob: BlobId, version: Option<u64>) -> Result<BlobId> {
        let clone = self.store().transactions.write_if_room(Durability::Synced, move |txn| {
            let source = find(txn, blob, version)?;
            let (clone, note) = (versions::create(txn, ACCOUNT)?, versions::note(txn, &source)?);
            versions::publish(txn, clone, None, &source.content(), WriteMode::Replace, &note).map(|_| clone)
        });
        clone.await
    }

    /// Writes `range` of a version into the blob `to` as `options` say, without moving data.
    /// Returns the new number.
    pub async fn merge(
        &self,
        (from, version): (BlobId, u64),
        range: Range<u64>,
        to: BlobId,
        options: WriteOptions,
    ) -> Result<u64> {
        let chunk_size = options.chunk_size.unwrap_or(self.store().config.chunk_size);
        let merge = move |txn: &mut Txn| {
            publish(txn, to, &find(txn, from, Some(version))?.part(range.clone())?, &options)
        };
        let published = self.store().transactions.write_if_room(Durability::Synced, merge).await?;
        self.store().publisher.defragmenter.defragment_after(&published, chunk_size).await;
        Ok(published.version.number)
    }

    /// Makes a new version equal to an old one, whatever `options.mode` is. Returns its number.
    pub async fn rollback(&self, blob: BlobId, version: u64, options: WriteOptions) -> Result<u64> {
        let options = WriteOptions { mode: WriteMode::Replace, ..options };
        let rollback =
            move |txn: &mut Txn| publish(txn, blob, &find(txn, blob, Some(version))?.content(), &options);
        Ok(self.store().transactions.write_if_room(Durability::Synced, rollback).await?.version.number)
    }

    /// See [`blobferry_dsi::Versioned::diff`].
    pub async fn diff(
        &self,
        a: (BlobId, u64),
        b: (BlobId, u64),
        start: u64,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        let diff = move |view: &dyn View| {
            queries::diff(view, &find(view, a.0, Some(a.1))?, &find(view, b.0, Some(b.1))?, start, limit)
        };
        self.store().catalog.read(diff).await
    }

    /// See [`blobferry_dsi::Versioned::locate`].
    pub async fn locate(
        &self,
        blob: BlobId,
        version: Option<u64>,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Placement>> {
        let store = self.store().clone();
        self.store()
            .catalog
            .read(move |view| {
                queries::placements(&store.providers, view, &find(view, blob, version)?, range, limit)
            })
            .await
    }

    /// Deletes one version. Its number is not used again.
    pub async fn delete_version(&self, blob: BlobId, version: u64) -> Result<()> {
        self.store()
            .transactions
            .delete(move |txn| deletion::delete_run(txn, &[find(txn, blob, Some(version))?]))
            .await
    }

    /// Deletes the versions with numbers below `before`, but never the latest. Returns how many.
    pub async fn prune(&self, blob: BlobId, before: u64) -> Result<u64> {
        self.store()
            .transactions
            .delete_in_batches(move |txn| {
                deletion::delete_oldest(txn, own(txn, blob)?, |version, _, _| version.number < before)
            })
            .await
    }

    /// Deletes a blob with all its versions.
    pub async fn delete(&self, blob: BlobId) -> Result<()> {
        self.store().transactions.delete(move |txn| deletion::delete_blob(txn, own(txn, blob)?)).await
    }

    /// See [`blobferry_dsi::Upkeep::collect`].
    pub async fn collect(&self) -> Result<Collected> {
        self.0.maintenance().collect().await
    }

    /// See [`blobferry_dsi::Upkeep::scrub`].
    pub async fn scrub(&self) -> Result<ScrubReport> {
        self.0.maintenance().scrub().await
    }

    /// The space of the whole store.
    pub async fn usage(&self) -> Result<StoreUsage> {
        read_rolling(&self.store().catalog, queries::store_usage).await
    }

    /// See [`blobferry_dsi::Upkeep::backup`] and [`BlobBackend::restore`].
    pub fn backup(&self) -> BoxStream<'static, Result<Bytes>> {
        self.0.maintenance().backup()
    }

    fn store(&self) -> &Arc<BlobStore> {
        &self.0.store
    }
}

fn own(view: &dyn View, blob: BlobId) -> Result<BlobId> {
    let record = BLOBS.get(view, &blob)?.filter(|record| record.account == ACCOUNT);
    record
        .map(|_| blob)
        .ok_or_else(|| Error::new(ErrorKind::NotFound, format!("there is no blob {}", blob.0)))
}

fn find(view: &dyn View, blob: BlobId, version: Option<u64>) -> Result<Version> {
    match version {
        Some(number) => versions::find(view, own(view, blob)?, number),
        None => versions::latest(view, own(view, blob)?)?
            .ok_or_else(|| Error::new(ErrorKind::NotFound, "the blob has no version")),
    }
}

/// Returns the latest version.
fn check_terms(view: &dyn View, blob: BlobId, terms: &Terms) -> Result<Option<Version>> {
    let latest = versions::latest(view, own(view, blob)?)?;
    terms.check(latest.map_or(0, |latest| latest.number)).map(|()| latest)
}

fn publish(txn: &mut Txn, blob: BlobId, content: &Content, options: &WriteOptions) -> Result<Published> {
    let base = check_terms(txn, blob, &options.terms)?;
    let note = Note { author: options.author.clone(), message: options.terms.message.clone() };
    versions::publish(txn, blob, base, content, options.mode, &note)
}

fn describe(version: &Version) -> Metadata {
    let mut metadata = Metadata::new(FileKind::File, format!("f{:x}-v{}", version.blob.0, version.number));
    (metadata.size, metadata.modified, metadata.version) =
        (version.record.size, version.record.time.into(), Some(version.number));
    metadata
}

struct BlobUpload {
    upload: Upload,
    publisher: Arc<Publisher>,
    blob: BlobId,
    options: WriteOptions,
}

#[async_trait]
impl blobferry_dsi::Upload for BlobUpload {
    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        self.upload.write(offset, data).await
    }

    async fn checkpoint(&self) -> Result<ByteRanges> {
        self.upload.checkpoint().await
    }

    async fn commit(&self) -> Result<Metadata> {
        let (blob, options) = (self.blob, self.options.clone());
        let commit = self.publisher.commit(&self.upload, move |txn, content| {
            let published = publish(txn, blob, content, &options)?;
            let metadata = describe(&published.version);
            Ok((published, metadata))
        });
        commit.await
    }
}
