//! Putting a store together from its configuration, and taking it apart. Everything here blocks.

use std::{
    num::NonZero,
    sync::{Arc, atomic::Ordering},
};

use blobferry_dsi::{Error, ErrorKind, Result};
use tokio::sync::Notify;

use super::{
    Core, Pool, migration, pack,
    providers::{
        Given, Providers,
        roster::{self, OWN_FOLDER},
    },
    repository::{self, Identity},
    upload,
};
use crate::{
    Config,
    catalog::{Catalog, EmbeddedStore, PostgresStore, Store},
    provider::create_dir_durably,
};

/// Reads also wait for the disk, so more of them run than there are cores.
const READS_PER_CORE: usize = 4;

impl Core {
    pub(crate) fn open(config: Config) -> Result<Arc<Self>> {
        let store = open_store(&config)?;
        let given = given_providers(&config, &*store)?;
        Self::open_on(config, store, given)
    }

    pub(crate) fn open_on(config: Config, store: Arc<dyn Store>, given: Vec<Given>) -> Result<Arc<Self>> {
        let catalog = Catalog::new(store)?;
        let identity = repository::open(&config, &catalog, &given).inspect_err(|_| catalog.close())?;
        Self::start(config, catalog, identity, given)
    }

    pub(super) fn start(
        config: Config,
        catalog: Catalog,
        identity: Identity,
        given: Vec<Given>,
    ) -> Result<Arc<Self>> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let providers = Arc::new(Providers::new(&config));
        let core = Arc::new(Self {
            packer: pack::Packer::start(catalog.clone(), &providers, identity.clone(), config.pack_size)?,
            queue: upload::Queue::new(config.upload_queue_bytes),
            active_uploads: upload::Active::default(),
            recent_digests: Default::default(),
            pins: Arc::default(),
            pack_places: Default::default(),
            cutters: Pool::new(cores),
            fetchers: Pool::new(cores * READS_PER_CORE),
            tidying: Default::default(),
            collecting: Default::default(),
            is_collecting: false.into(),
            reviewed_standard: Default::default(),
            beating: Default::default(),
            refreshing: Default::default(),
            is_closed: false.into(),
            garbage: Notify::new(),
            config: config.into(),
            catalog,
            providers,
            identity,
        });
        core.start_watching().and_then(|()| core.start_providers(given)).inspect_err(|_| core.close())?;
        Ok(core)
    }

    /// Releases the store's files and connections; what is still under way fails.
    pub(crate) fn close(&self) {
        if self.is_closed.swap(true, Ordering::SeqCst) {
            return;
        }
        self.packer.close();
        if let Err(error) = self.give_up_unindexed() {
            tracing::warn!(%error, "unused packs are kept as after a crash");
        }
        self.sign_off();
        drop(self.collecting.lock());
    }
}

pub(super) fn open_store(config: &Config) -> Result<Arc<dyn Store>> {
    match &config.catalog {
        Some(url) => Ok(Arc::new(PostgresStore::open(url)?)),
        None if migration::has_moved(config) => Err(Error::new(
            ErrorKind::Conflict,
            format!(
                "the repository has moved to a shared catalog; give its URL, or see {}",
                migration::marker(config).display()
            ),
        )),
        None => open_embedded(config),
    }
}

pub(super) fn open_embedded(config: &Config) -> Result<Arc<dyn Store>> {
    create_dir_durably(&config.dir)
        .map_err(|error| crate::disk_error("cannot make the store's folder", &error))?;
    let store = EmbeddedStore::open(config.dir.join("catalog.redb"))?;
    // The catalog's own name must outlast a crash.
    crate::provider::sync_dir(&config.dir)
        .map_err(|error| crate::disk_error("cannot sync the store", &error))?;
    Ok(Arc::new(store))
}

/// Those of the configuration; without any, a new embedded store has one in its own folder.
pub(super) fn given_providers(config: &Config, store: &dyn Store) -> Result<Vec<Given>> {
    if config.providers.is_empty() && !store.is_shared() && !roster::ROSTER.any(&*store.read()?, &())? {
        return Ok(vec![Given::new(OWN_FOLDER.to_owned(), roster::connect(OWN_FOLDER, config)?)?]);
    }
    config.providers.iter().map(|text| Given::parse(text, config)).collect()
}
