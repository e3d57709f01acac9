//! One user's handle: each call is one snapshot or one transaction, unless it goes through a tree.

use std::{ops::Range, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use blobferry_dsi::{
    Algorithm, Deltas, DirEntry, Error, Listing, Metadata, Reader, Result, Storage, StorePath, Stripes,
    Unfinished, Upkeep, Upload, UploadOptions, Versioned, digest_range, first_entries_after,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::files::{FileReader, FileUpload};
use crate::{
    catalog::{Durability, Txn, View},
    engine::Core,
    namespace::{Cursor, Namespace, Renamed, Unsettled, settling},
};

pub(super) struct UserStorage {
    pub(super) core: Arc<Core>,
    pub(super) namespace: Namespace,
    pub(super) home: StorePath,
}

impl UserStorage {
    /// See [`Namespace::for_one_change`].
    pub(super) fn for_one_change(&self) -> Self {
        Self { core: self.core.clone(), namespace: self.namespace.for_one_change(), home: self.home.clone() }
    }

    pub(super) async fn query<T: Send + 'static>(
        &self,
        path: &StorePath,
        query: impl FnOnce(&Namespace, &dyn View, &StorePath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (namespace, path) = (self.namespace.clone(), path.clone());
        self.core.catalog.read(move |view| query(&namespace, view, &path)).await
    }

    /// Like `change`, for one that takes room and can be refused for lack of it.
    pub(super) async fn add<T: Send + 'static>(
        &self,
        path: &StorePath,
        change: impl Fn(&Namespace, &mut Txn, &StorePath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let core = self.core.clone();
        self.change(path, move |namespace, txn, path| {
            core.check_room().and_then(|()| change(namespace, txn, path))
        })
        .await
    }

    pub(super) async fn change<T: Send + 'static>(
        &self,
        path: &StorePath,
        change: impl Fn(&Namespace, &mut Txn, &StorePath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let overdraft = self.namespace.for_one_change();
        let (namespace, path) = (overdraft.clone(), path.clone());
        let change = move |txn: &mut Txn| change(&namespace, txn, &path);
        self.core.write_with_overdraft(Some(&overdraft), Durability::Synced, change).await
    }

    /// Runs work of many steps, which goes on if the caller stops waiting.
    pub(super) async fn in_steps<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Core) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let core = self.core.clone();
        tokio::task::spawn_blocking(move || work(&core)).await?
    }

    /// The rest of a listing, read in snapshots of up to `page_len` entries.
    fn entries_from(&self, first: Cursor, page_len: usize) -> Listing {
        let (core, namespace) = (self.core.clone(), self.namespace.clone());
        let pages = stream::try_unfold(Some(first), move |cursor| {
            let (core, namespace) = (core.clone(), namespace.clone());
            async move {
                let Some(cursor) = cursor else { return Ok::<_, Error>(None) };
                let (entries, next) =
                    core.catalog.read(move |view| namespace.next_page(view, cursor, page_len)).await?;
                Ok(Some((stream::iter(entries).map(Ok), next)))
            }
        });
        pages.try_flatten().boxed()
    }

    pub(super) async fn settle(&self, unsettled: Option<Unsettled>) -> Result<()> {
        let Some(folder) = unsettled else { return Ok(()) };
        self.in_steps(move |core| settling::finish(core, folder)).await
    }
}

#[async_trait]
impl Storage for UserStorage {
    fn home(&self) -> StorePath {
        self.home.clone()
    }

    async fn stat(&self, path: &StorePath) -> Result<Metadata> {
        self.query(path, Namespace::stat).await
    }

    async fn list(&self, path: &StorePath) -> Result<Listing> {
        Ok(self.entries_from(self.query(path, Namespace::start_listing).await?, usize::MAX))
    }

    async fn list_after(&self, path: &StorePath, after: &str, limit: usize) -> Result<Vec<DirEntry>> {
        let start = self.query(path, Namespace::start_listing).await?;
        match start.clone().skip_to(after) {
            Some(cursor) => self.entries_from(cursor, limit).take(limit).try_collect().await,
            None => first_entries_after(self.entries_from(start, usize::MAX), after, limit).await,
        }
    }

    async fn create_dir(&self, path: &StorePath) -> Result<()> {
        self.add(path, Namespace::create_dir).await
    }

    async fn remove_dir(&self, path: &StorePath) -> Result<()> {
        self.change(path, Namespace::remove_dir).await
    }

    async fn remove_file(&self, path: &StorePath) -> Result<()> {
        self.change(path, Namespace::remove_file).await
    }

    async fn rename(&self, from: &StorePath, to: &StorePath) -> Result<()> {
        let mut survey = None;
        loop {
            let (target, to) = (to.clone(), to.clone());
            match self
                .change(from, move |namespace, txn, from| namespace.rename(txn, from, &target, survey))
                .await?
            {
                Renamed::Done(unsettled) => return self.settle(unsettled).await,
                Renamed::NeedsSurvey(due) => {
                    survey = Some(self.in_steps(move |core| due.take(core, &to)).await?)
                }
            }
        }
    }

    async fn set_modified(&self, path: &StorePath, time: SystemTime) -> Result<()> {
        self.change(path, move |namespace, txn, path| namespace.set_modified(txn, path, time.into())).await
    }

    async fn set_mode(&self, path: &StorePath, mode: u32) -> Result<()> {
        self.change(path, move |namespace, txn, path| namespace.set_mode(txn, path, mode)).await
    }

    async fn open(&self, path: &StorePath) -> Result<Arc<dyn Reader>> {
        Ok(Arc::new(FileReader::open(self, path).await?))
    }

    async fn upload(&self, path: &StorePath, options: UploadOptions) -> Result<Arc<dyn Upload>> {
        Ok(Arc::new(FileUpload::start(self, path, options, Vec::new()).await?))
    }

    async fn checksum(&self, path: &StorePath, algorithm: Algorithm, range: Range<u64>) -> Result<String> {
        let file = FileReader::open(self, path).await?;
        let version = &file.snapshot.version;
        if algorithm == Algorithm::Adler32
            && range.start == 0
            && range.end >= version.record.size
            && let Some(digest) = self.core.recent_digests.take((version.blob, version.number))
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
        let expiry = self.core.config.upload_expiry;
        let found = self.query(path, move |namespace, view, path| namespace.unfinished(view, path, expiry));
        Ok(found.await?.map(|(_, unfinished)| unfinished))
    }
}
