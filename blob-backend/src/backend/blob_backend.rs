//! The public entry point: opens a store, and logs users in.

use std::{io::Read, sync::Arc};

use async_trait::async_trait;
use blobferry_dsi::{Accounts, Backend, Result, Storage, User, layout};
use tokio_util::task::AbortOnDropHandle;

use super::{accounts, maintenance::Maintenance, user_storage::UserStorage};
use crate::{
    catalog::Durability,
    config::Config,
    engine::lifecycle::{BlobStore, embedded_catalog::leaving_no_copy, migration, open, recovery, restore},
    namespace::{Namespace, change, place},
    recover::{RecoverOptions, Recovered},
};

/// The blob store as a backend of the server.
pub struct BlobBackend {
    pub(crate) store: Arc<BlobStore>,
    upkeep: Option<AbortOnDropHandle<()>>,
}

impl BlobBackend {
    /// Opens the store, or makes an empty one. Only one process can have an embedded one open.
    pub async fn open(config: Config) -> Result<Self> {
        Ok(Self::on(tokio::task::spawn_blocking(move || leaving_no_copy(config, BlobStore::open)).await??))
    }

    /// Refuses a catalog URL or S3 settings with which `open` would fail. Touches neither the store nor the
    /// network.
    pub async fn check_config(config: Config) -> Result<()> {
        tokio::task::spawn_blocking(move || open::check_config(&config)).await?
    }

    /// Rebuilds the catalog of a store that has none from a backup, and finds the chunks that
    /// compaction has moved since. Returns how many chunks are gone because the versions that used
    /// them were deleted after the backup; a scrub names those versions.
    ///
    /// `config` must give every provider but the store's own folder, or name it as lost. Accounts, ended
    /// shares and used version numbers are taken from the providers' journal, if that is newer.
    pub async fn restore(config: Config, backup: impl Read + Send + 'static) -> Result<u64> {
        let restore = move |config| restore::restore(config, std::io::BufReader::new(backup));
        tokio::task::spawn_blocking(move || leaving_no_copy(config, restore)).await?
    }

    /// Rebuilds the catalog of a store that has none from the journal on `config.providers`, or in the
    /// store's own folder. After an interruption, another call starts again.
    pub async fn recover(config: Config, options: RecoverOptions) -> Result<Recovered> {
        let recover = move |config| recovery::recover(config, &options, place::name_of);
        tokio::task::spawn_blocking(move || leaving_no_copy(config, recover)).await?
    }

    /// Moves the embedded repository in `config.dir`, which no server may have open, onto the
    /// catalog and the providers of `config`. Every chunk is verified as it is moved, and again by
    /// the scrub whose report is returned. After an interruption, another call goes on. The old packs
    /// stay as they are, unless their provider is given again.
    pub async fn migrate(config: Config) -> Result<blobferry_dsi::ScrubReport> {
        let migrate = |config| migration::migrate(config, place::name_of);
        tokio::task::spawn_blocking(move || leaving_no_copy(config, migrate)).await?
    }

    pub(crate) fn maintenance(&self) -> Maintenance {
        Maintenance(self.store.clone())
    }

    pub(crate) fn on(store: Arc<BlobStore>) -> Self {
        let upkeep = store
            .config
            .collect_interval
            .map(|interval| tokio::spawn(Maintenance(store.clone()).run_forever(interval)));
        Self { store, upkeep: upkeep.map(AbortOnDropHandle::new) }
    }
}

#[async_trait]
impl Backend for BlobBackend {
    async fn login(&self, user: &User) -> Result<Arc<dyn Storage>> {
        let storage = UserStorage {
            store: self.store.clone(),
            namespace: Namespace::new(user.clone(), self.store.config.clone()),
            home: layout::home(user)?,
        };
        let namespace = storage.namespace.clone();
        if !self.store.catalog.read(move |view| change::has_home(&namespace, view)).await? {
            let namespace = storage.namespace.clone();
            self.store
                .catalog
                .write(Durability::Synced, move |txn| change::make_home(&namespace, txn))
                .await?;
        }
        Ok(Arc::new(storage))
    }

    async fn check(&self) -> Result<()> {
        let store = self.store.clone();
        tokio::task::spawn_blocking(move || store.provider_admin.check_providers()).await?
    }

    fn accounts(&self) -> Option<Arc<dyn Accounts>> {
        Some(Arc::new(accounts::CatalogAccounts {
            transactions: self.store.transactions.clone(),
            identity: self.store.identity.clone(),
            _background: self.store.background.clone(),
        }))
    }

    async fn shutdown(&self) {
        self.upkeep.iter().for_each(AbortOnDropHandle::abort);
        let store = self.store.clone();
        if let Err(error) = tokio::task::spawn_blocking(move || store.close()).await {
            tracing::error!(%error, "the store did not close cleanly");
        }
    }
}
