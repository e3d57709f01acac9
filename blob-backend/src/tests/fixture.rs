//! A store in a temporary folder, with short ways to use it.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use blobferry_dsi::{Backend, Metadata, Result, Storage, StorePath, Upload, UploadOptions, User, WriteMode};
use bytes::Bytes;
use futures::TryStreamExt;
use tempfile::TempDir;

use crate::{
    BlobBackend, Config,
    catalog::{Order, Space},
};

pub(super) const MIB: usize = 1 << 20;

pub(super) fn noise(seed: u64, length: usize) -> Bytes {
    let mut data = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut data);
    data.into()
}

/// The settings of a new, empty store, and what keeps it in being. The collector runs only when a
/// test calls it. `BLOBFERRY_TEST_ON` can name `postgres`, `s3` or both to keep it there.
pub(super) fn new_store() -> (Config, Arc<TempDir>) {
    let dir = Arc::new(tempfile::tempdir().unwrap());
    let mut config = Config::new(dir.path());
    config.collect_interval = None;
    let on = std::env::var("BLOBFERRY_TEST_ON").unwrap_or_default();
    if on.contains("postgres") {
        config.catalog = Some(super::services::new_catalog());
        config.providers = vec![dir.path().join("packs").to_str().unwrap().to_owned()];
    }
    if on.contains("s3") {
        config.providers = vec![super::services::new_prefix()];
    }
    (config, dir)
}

/// All files below `folder`, in order.
pub(super) fn files_in(folder: &Path) -> Vec<PathBuf> {
    let children = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        children.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

pub(super) fn files_ending(folder: &Path, extension: &str) -> Vec<PathBuf> {
    files_in(folder).into_iter().filter(|path| path.extension().is_some_and(|own| own == extension)).collect()
}

pub(super) fn packs_in(provider: &Path) -> Vec<PathBuf> {
    files_ending(provider, "pack")
}

pub(super) type SavedCatalog = Vec<(PathBuf, Vec<u8>)>;

pub(super) struct Repo {
    pub(super) backend: BlobBackend,
    pub(super) config: Config,
    _dir: Arc<TempDir>,
}

impl Repo {
    pub(super) async fn new() -> Self {
        Self::with(|_| {}).await
    }

    pub(super) async fn with(adjust: impl FnOnce(&mut Config)) -> Self {
        let (mut config, dir) = new_store();
        adjust(&mut config);
        Self { backend: BlobBackend::open(config.clone()).await.unwrap(), config, _dir: dir }
    }

    /// With an embedded catalog and its own folder, whatever the other tests run on.
    pub(super) async fn embedded(adjust: impl FnOnce(&mut Config)) -> Self {
        Self::with(|config| {
            (config.catalog, config.providers) = (None, Vec::new());
            adjust(config);
        })
        .await
    }

    /// Stops the store, and leaves it with no catalog.
    pub(super) async fn lose_catalog(&mut self) {
        self.backend.shutdown().await;
        drop((
            fs::remove_dir_all(self.catalog_folder()),
            fs::remove_file(self.config.dir.join("catalog.tail")),
        ));
        self.config.catalog = self.config.catalog.as_ref().map(|_| super::services::new_catalog());
    }

    pub(super) fn catalog_folder(&self) -> PathBuf {
        self.config.dir.join("catalog")
    }

    /// The files of the embedded catalog, which must be idle.
    pub(super) fn save_catalog(&self) -> SavedCatalog {
        files_in(&self.catalog_folder())
            .into_iter()
            .map(|path| (path.clone(), fs::read(path).unwrap()))
            .collect()
    }

    pub(super) fn put_catalog_back(&self, saved: &SavedCatalog) {
        drop(fs::remove_dir_all(self.catalog_folder()));
        for (path, content) in saved {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, content).unwrap();
        }
    }

    pub(super) async fn recover(&self) -> Result<crate::Recovered> {
        BlobBackend::recover(self.config.clone(), crate::RecoverOptions::default()).await
    }

    pub(super) async fn ship(&self) {
        self.backend.store.transactions.await_journal(async { Ok(()) }).await.unwrap();
    }

    /// Another server with the same settings, or why it does not start.
    pub(super) async fn second(&self, adjust: impl FnOnce(&mut Config)) -> Result<Self> {
        let mut config = self.config.clone();
        adjust(&mut config);
        Ok(Self { backend: BlobBackend::open(config.clone()).await?, config, _dir: self._dir.clone() })
    }

    pub(super) async fn reopen(&mut self) -> Result<()> {
        self.backend.shutdown().await;
        self.backend = BlobBackend::open(self.config.clone()).await?;
        Ok(())
    }

    pub(super) async fn login(&self, name: &str) -> Session {
        Session(self.backend.login(&User::new(name)).await.unwrap())
    }

    pub(super) async fn collect(&self) -> blobferry_dsi::Collected {
        self.backend.maintenance().collect().await.unwrap()
    }

    pub(super) async fn scrub(&self) -> blobferry_dsi::ScrubReport {
        self.backend.maintenance().scrub().await.unwrap()
    }

    pub(super) async fn admin(&self) -> Session {
        Session(self.backend.login(&User::admin("admin")).await.unwrap())
    }

    pub(super) async fn rows(&self, space: Space) -> usize {
        let scan = self
            .backend
            .store
            .catalog
            .read(move |view| view.scan(space, &[], None, Order::Ascending, usize::MAX));
        scan.await.unwrap().len()
    }

    /// They are synced first, so that the catalog has no copy from which it would mend one.
    pub(super) fn packs(&self) -> Vec<PathBuf> {
        let shipper = &self.backend.store.journal.shipper;
        drop(std::thread::scope(|scope| scope.spawn(|| shipper.sync_logged_packs()).join()));
        packs_in(&self.config.dir.join("packs"))
    }

    pub(super) fn pack_bytes(&self) -> usize {
        self.packs().iter().map(|pack| fs::metadata(pack).unwrap().len() as usize).sum()
    }
}

/// Paths are relative to the user's home.
#[derive(Clone)]
pub(super) struct Session(pub(super) Arc<dyn Storage>);

impl Session {
    pub(super) fn deltas(&self) -> &dyn blobferry_dsi::Deltas {
        self.0.deltas().unwrap()
    }

    pub(super) fn versioned(&self) -> &dyn blobferry_dsi::Versioned {
        self.0.versioned().unwrap()
    }

    pub(super) fn upkeep(&self) -> &dyn blobferry_dsi::Upkeep {
        self.0.upkeep().unwrap()
    }

    pub(super) fn path(&self, name: &str) -> StorePath {
        self.0.home().resolve(name).unwrap()
    }

    pub(super) async fn begin(&self, name: &str, mode: WriteMode) -> Result<Arc<dyn Upload>> {
        let mut options = UploadOptions::default();
        options.mode = mode;
        self.0.upload(&self.path(name), options).await
    }

    pub(super) async fn write(&self, name: &str, mode: WriteMode, data: &Bytes) -> Result<Metadata> {
        let upload = self.begin(name, mode).await?;
        send(&*upload, 0, data).await?;
        upload.commit().await
    }

    pub(super) async fn put(&self, name: &str, data: &Bytes) -> Metadata {
        self.write(name, WriteMode::Replace, data).await.unwrap()
    }

    pub(super) async fn get(&self, name: &str) -> Result<Bytes> {
        let steps = blobferry_dsi::stream_range(self.0.open(&self.path(name)).await?, 0..u64::MAX);
        Ok(steps.map_ok(|(_, pieces)| pieces).try_concat().await?.concat().into())
    }

    pub(super) async fn assert_holds(&self, name: &str, expected: &[u8]) {
        assert!(self.get(name).await.unwrap() == expected, "{name} holds other bytes");
    }

    pub(super) async fn names(&self, folder: &str) -> Vec<String> {
        self.0.list(&self.path(folder)).await.unwrap().map_ok(|entry| entry.name).try_collect().await.unwrap()
    }
}

pub(super) async fn send(upload: &dyn Upload, offset: usize, data: &Bytes) -> Result<()> {
    for start in (0..data.len()).step_by(MIB) {
        upload.write((offset + start) as u64, data.slice(start..data.len().min(start + MIB))).await?;
    }
    Ok(())
}

pub(super) fn flip_a_bit(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(file, bytes).unwrap();
}
