//! Putting a store together from its configuration, and taking it apart. Everything here blocks.

use std::{
    num::NonZero,
    sync::{Arc, atomic::Ordering},
};

use blobferry_dsi::{Conflict, Error, Result};
use tokio::sync::Notify;

use super::{create, data_folder, migration};
use crate::{
    catalog::{Catalog, Durability, EmbeddedStore, PostgresStore, Store},
    config::Config,
    disk::{FileSystem, LocalDisk, create_dir_durably},
    engine::{
        Core,
        journal::{Copies, Journal, Start},
        packs::Packer,
        providers::{Given, Providers, attach, location, provider_table},
        repository::{Identity, LastReading, advice::CATALOG_FILE, data_key, settings},
        upload::{self, Queue},
    },
    errors::disk_error,
    threads::Pool,
};

/// Reads also wait for the disk, so more of them run than there are cores.
const READS_PER_CORE: usize = 4;

impl Core {
    pub(crate) fn open(config: Config) -> Result<Arc<Self>> {
        data_folder::refuse_forgotten_catalog(&config)?;
        let store = open_store(&config)?;
        data_folder::refuse_skipped_migration(&config, &*store)?;
        let given = given_providers(&config, &*store)?;
        Self::open_on(config, store, given).inspect(|core| data_folder::note_use(&core.config))
    }

    /// See [`crate::BlobBackend::check_config`].
    pub(crate) fn check_config(config: &Config) -> Result<()> {
        config.catalog.as_deref().map_or(Ok(()), PostgresStore::check_url)?;
        config
            .providers
            .iter()
            .try_for_each(|text| location::connect(&location::location_of(text)?, config).map(drop))
    }

    pub(crate) fn open_on(config: Config, store: Arc<dyn Store>, given: Vec<Given>) -> Result<Arc<Self>> {
        let (config, catalog) = (Arc::new(config), Catalog::new(store)?);
        let core = create::create_if_new(&config, &catalog.direct(), &given)
            .and_then(|()| attach(&config, &catalog, &given))
            .and_then(|copies| Self::assemble(config, catalog.clone(), copies))
            .inspect_err(|_| catalog.close())?;
        core.start(given).inspect_err(|_| core.close())?;
        Ok(core)
    }

    /// Changes neither the catalog nor the providers.
    pub(super) fn assemble(config: Arc<Config>, catalog: Catalog, copies: Copies) -> Result<Arc<Self>> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let (providers, identity) = (copies.providers.clone(), copies.identity.clone());
        Ok(Arc::new(Self {
            packer: Packer::start(catalog.clone(), &providers, identity.clone(), config.pack_size)?,
            journal: Journal::new(&config, &catalog, copies),
            last_clock_reading: LastReading::new(catalog.now()?),
            queue: Queue::new(config.upload_queue_bytes),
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
            searched_packs: Default::default(),
            beating: Default::default(),
            background_steps: Default::default(),
            background_threads: Default::default(),
            unfinished_admission: Default::default(),
            is_closed: false.into(),
            garbage: Notify::new(),
            config,
            catalog,
            providers,
            identity,
        }))
    }

    fn start(self: &Arc<Self>, given: Vec<Given>) -> Result<()> {
        self.require_a_provider()?;
        let has_upgraded = self.upgrade()?;
        let start = self.journal.admission.admit(self.has_live_peers()?, &|| false)?;
        self.start_watching()?;
        // The catalog may have caught up with a change of the master key.
        let config = self.config.clone();
        let rewrap = self.catalog.write(Durability::Synced, move |txn| {
            let cipher = data_key::unlock(&config, data_key::wrapped_key(txn)?.as_slice())?;
            data_key::wrap_with_current_key(txn, &config, cipher.as_ref())
        });
        rewrap.wait()?;
        self.start_providers(given)?;
        self.finish_admission(if has_upgraded { Start::TookOver } else { start })?;
        // A store whose providers are full must open, so that it can delete.
        if let Err(error) = self.journal.maintenance.make_whole() {
            tracing::warn!(%error, "the journal is not whole on every provider yet");
        }
        self.expiry_time()?;
        self.start_journalling()
    }

    /// Releases the store's files and connections; what is still under way fails.
    pub(crate) fn close(&self) {
        if self.is_closed.swap(true, Ordering::SeqCst) {
            return;
        }
        self.background_threads.lock().clear();
        self.catalog.gate().stop_waiting();
        self.packer.close();
        if let Some(Err(error)) = self.journal.ownership.epoch().map(|epoch| self.leave(epoch)) {
            tracing::warn!(%error, "the store stops as after a crash; its last commits may be in the catalog only");
        }
        self.catalog.close();
        drop((self.collecting.lock(), self.background_steps.write()));
    }

    fn leave(&self, epoch: u32) -> Result<()> {
        let was_last = self.sign_off()?;
        self.journal.shipper.ship()?;
        self.give_up_unindexed(epoch)?;
        self.journal.shipper.ship()?;
        if was_last { self.journal.ownership.release() } else { Ok(()) }
    }
}

/// Finds the providers and the key of the repository in `catalog`, and changes nothing.
pub(super) fn attach(config: &Arc<Config>, catalog: &Catalog, given: &[Given]) -> Result<Copies> {
    let catalog = catalog.direct();
    let (id, wrapped) =
        catalog.read_blocking(|view| Ok((settings::id(view)?, data_key::wrapped_key(view)?)))?;
    let providers = Arc::new(Providers::new(config.clone(), id));
    let roster = catalog.read_blocking(provider_table::all)?;
    attach::attach_given(&providers, given, &roster)?;
    attach::check_copies(config, given, &roster)?;
    providers.attach_listed(&catalog)?;
    let cipher = data_key::unlock(config, wrapped.as_slice()).or_else(|error| {
        // An older catalog does not know of a change of the master key.
        let newer =
            Copies::new(providers.clone(), Identity::new(id, None)).wrapped_keys().unwrap_or_default();
        data_key::unlock(config, &newer).ok().flatten().filter(|_| wrapped.is_some()).map(Some).ok_or(error)
    })?;
    Ok(Copies::new(providers, Identity::new(id, cipher)))
}

pub(super) fn open_store(config: &Config) -> Result<Arc<dyn Store>> {
    match &config.catalog {
        Some(url) => Ok(Arc::new(PostgresStore::open(url, config.catalog_wait)?)),
        None if migration::has_moved(config) => Err(Error::conflict(
            Conflict::Precondition,
            format!(
                "the repository has moved to a shared catalog; give its URL, or see {}",
                migration::marker(config).display()
            ),
        )),
        None => open_embedded(config),
    }
}

pub(super) fn open_embedded(config: &Config) -> Result<Arc<dyn Store>> {
    create_dir_durably(&LocalDisk, &config.dir)
        .map_err(|error| disk_error("cannot make the store's folder", &error))?;
    let store = EmbeddedStore::open(config.dir.join(CATALOG_FILE))?;
    // The catalog's own name must outlast a crash.
    LocalDisk.sync_dir(&config.dir).map_err(|error| disk_error("cannot sync the store", &error))?;
    Ok(Arc::new(store))
}

/// Those of the configuration; without any, a new embedded store has one in its own folder.
pub(super) fn given_providers(config: &Config, store: &dyn Store) -> Result<Vec<Given>> {
    if config.providers.is_empty()
        && !store.is_shared()
        && !provider_table::ROSTER.any(&*store.read()?, &())?
    {
        return Ok(vec![Given::own_folder(config)?]);
    }
    config.providers.iter().map(|text| Given::parse(text, config)).collect()
}
