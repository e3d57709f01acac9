//! Wires the engine's parts together, starts them, and closes them. Everything here blocks.

use std::{num::NonZero, sync::Arc};

use blobferry_dsi::Result;
use tokio::sync::Notify;

use super::{
    create, data_folder, moved_chunks::MovedChunkSearch, open, readmission::Readmission, tasks, upgrade,
};
use crate::{
    catalog::{Catalog, Durability, Store},
    config::Config,
    engine::{
        blobs::Transactions,
        cluster::{LocalUse, Membership, ProviderAdmin, peers},
        journal::{AdmitOutcome, Journal, JournalCopies},
        packs::{PackReader, Packer},
        providers::{ConfiguredProvider, Providers},
        read::Readers,
        reclaim::{Collector, Compactor, PackRemover, PackReview},
        repository::{Clock, Identity, data_key},
        scrub::Scrubber,
        upload::{ActiveUploads, Defragmenter, Ingester, Publisher, Uploads},
    },
    threads::{Background, ClosedFlag},
};

/// Reads also wait for the disk, so more of them run than there are cores.
const READS_PER_CORE: usize = 4;

/// An open store. It owns the engine's parts, and none of them refers to it.
pub(crate) struct BlobStore {
    pub(crate) config: Arc<Config>,
    pub(crate) catalog: Catalog,
    pub(crate) identity: Identity,
    pub(crate) clock: Arc<Clock>,
    pub(crate) providers: Arc<Providers>,
    pub(crate) journal: Journal,
    pub(crate) packer: Arc<Packer>,
    pub(crate) transactions: Arc<Transactions>,
    pub(crate) readers: Arc<Readers>,
    pub(crate) uploads: Arc<Uploads>,
    pub(crate) publisher: Arc<Publisher>,
    membership: Arc<Membership>,
    pub(crate) provider_admin: ProviderAdmin,
    remover: Arc<PackRemover>,
    pub(crate) collector: Arc<Collector>,
    pub(crate) scrubber: Scrubber,
    pub(super) moved_chunks: Arc<MovedChunkSearch>,
    pub(crate) readmission: Arc<Readmission>,
    pub(crate) background: Arc<Background>,
    closed: ClosedFlag,
    /// Signalled when there may be space to reclaim.
    pub(crate) garbage: Arc<Notify>,
}

impl BlobStore {
    pub(crate) fn open(config: Config) -> Result<Arc<Self>> {
        data_folder::refuse_forgotten_catalog(&config)?;
        let store = open::open_store(&config)?;
        data_folder::refuse_skipped_migration(&config, &*store)?;
        let configured = open::configured_providers(&config, &*store)?;
        Self::open_on(config, store, configured)
            .inspect(|blob_store| data_folder::note_use(&blob_store.config))
    }

    pub(crate) fn open_on(
        config: Config,
        store: Arc<dyn Store>,
        configured: Vec<ConfiguredProvider>,
    ) -> Result<Arc<Self>> {
        let (config, catalog) = (Arc::new(config), Catalog::new(store)?);
        let blob_store = create::create_if_new(&config, &catalog.direct(), &configured)
            .and_then(|()| open::attach(&config, &catalog, &configured))
            .and_then(|copies| Self::assemble(config, catalog.clone(), copies))
            .inspect_err(|_| catalog.close())?;
        blob_store.start(configured).inspect_err(|_| blob_store.close())?;
        Ok(blob_store)
    }

    /// Makes the parts, lowest first. Changes neither the catalog nor the providers.
    pub(super) fn assemble(
        config: Arc<Config>,
        catalog: Catalog,
        copies: JournalCopies,
    ) -> Result<Arc<Self>> {
        let cpus = std::thread::available_parallelism().map_or(1, NonZero::get);
        let (providers, identity) = (copies.providers.clone(), copies.identity.clone());
        let Identity { repository, server, .. } = identity;
        let (closed, garbage) = (ClosedFlag::default(), Arc::new(Notify::new()));
        let background = Arc::new(Background::new(&closed));

        let packer =
            Arc::new(Packer::start(catalog.clone(), &providers, identity.clone(), config.pack_size)?);
        let packs = Arc::new(PackReader::new(&catalog, &providers, &identity, &packer, &garbage));
        let clock = Arc::new(Clock::new(&catalog)?);
        let journal = Journal::new(&config, &catalog, copies);
        let Journal { shipper, ownership, admission, maintenance, .. } = &journal;
        let transactions = Arc::new(Transactions::new(&catalog, shipper, ownership, &garbage));

        let (pins, active) = (Arc::default(), Arc::new(ActiveUploads::new(&garbage)));
        let readers =
            Arc::new(Readers::new(&catalog, &providers, &packs, &pins, &background, cpus * READS_PER_CORE));
        let ingester = Arc::new(Ingester::new(&transactions, &packs, &packer, &identity, cpus));
        let uploads =
            Arc::new(Uploads::new(&transactions, &ingester, &active, &background, config.upload_queue_bytes));
        let publisher = Arc::new(Publisher::new(Defragmenter::new(&readers, &uploads)));

        let in_use = LocalUse { pins, packer: packer.clone(), uploads: active };
        let membership = Arc::new(Membership::new(&config, &catalog, &providers, server, in_use, &closed));
        let provider_admin =
            ProviderAdmin::new(&config, &catalog, &providers, repository, &membership, maintenance);

        let remover = Arc::new(PackRemover::new(&config, &catalog, &providers, ownership, &clock, server));
        let compactor = Compactor::new(&catalog, &providers, &packs, &packer, &remover);
        let review =
            PackReview::new(&config, &catalog, &providers, &membership, maintenance, &remover, compactor);
        let collector = Arc::new(Collector::new(&config, &catalog, &clock, &membership, maintenance, review));
        let scrubber = Scrubber::new(&config, &catalog, &providers, &packs, shipper, maintenance);

        let moved_chunks = Arc::new(MovedChunkSearch::new(&catalog, &providers, &packs, server));
        let readmission =
            Arc::new(Readmission::new(&catalog, admission, &packer, &packs, &moved_chunks, &closed));
        Ok(Arc::new(Self {
            config,
            catalog,
            identity,
            clock,
            providers,
            journal,
            packer,
            transactions,
            readers,
            uploads,
            publisher,
            membership,
            provider_admin,
            remover,
            collector,
            scrubber,
            moved_chunks,
            readmission,
            background,
            closed,
            garbage,
        }))
    }

    fn start(&self, configured: Vec<ConfiguredProvider>) -> Result<()> {
        self.provider_admin.require_a_provider()?;
        let has_upgraded = upgrade::upgrade(&self.config, &self.catalog, &self.journal.copies)?;
        let has_peers = peers::has_live_peers(&self.catalog, self.config.server_timeout)?;
        let start = self.journal.admission.admit(has_peers, &|| false)?;
        self.start_watching()?;
        // The catalog may have caught up with a change of the master key.
        let config = self.config.clone();
        let rewrap = self.catalog.write(Durability::Synced, move |txn| {
            let cipher = data_key::unlock(&config, data_key::wrapped_key(txn)?.as_slice())?;
            data_key::wrap_with_current_key(txn, &config, cipher.as_ref())
        });
        rewrap.wait()?;
        self.provider_admin.start_providers(configured)?;
        self.readmission.finish_admission(if has_upgraded { AdmitOutcome::TookOver } else { start })?;
        // A store whose providers are full must open, so that it can delete.
        if let Err(error) = self.journal.maintenance.ensure_recoverable() {
            tracing::warn!(%error, "the journal is not whole on every provider yet");
        }
        self.clock.now_for_expiry()?;
        self.start_journalling()
    }

    /// Starts the heartbeats, the probes, and the watch on the clock and on who owns the providers.
    fn start_watching(&self) -> Result<()> {
        let background = &self.background;
        tasks::save_clock(background, self.clock.clone())?;
        if self.catalog.is_shared() {
            tasks::send_heartbeats(
                background,
                self.catalog.clone(),
                self.membership.clone(),
                self.config.server_timeout,
            )?;
        }
        tasks::probe_providers(background, self.providers.clone())?;
        tasks::keep_admitted(background, self.readmission.clone())?;
        tasks::watch_claims(background, self.journal.ownership.clone())
    }

    fn start_journalling(&self) -> Result<()> {
        let Journal { shipper, maintenance, .. } = &self.journal;
        let (background, interval) = (&self.background, self.config.journal_interval);
        tasks::ship_commits(background, shipper.clone(), interval)?;
        tasks::write_checkpoints(
            background,
            shipper.clone(),
            maintenance.clone(),
            self.collector.clone(),
            interval,
        )
    }

    /// Releases the store's files and connections; what is still under way fails.
    pub(crate) fn close(&self) {
        if self.closed.set() {
            return;
        }
        self.background.stop();
        self.catalog.gate().stop_waiting();
        self.packer.close();
        if let Some(Err(error)) = self.journal.ownership.epoch().map(|epoch| self.leave(epoch)) {
            tracing::warn!(%error, "the store stops as after a crash; its last commits may be in the catalog only");
        }
        self.catalog.close();
        drop((self.collector.wait_until_idle(), self.background.wait_for_steps()));
    }

    fn leave(&self, epoch: u32) -> Result<()> {
        let was_last = self.membership.deregister()?;
        self.journal.shipper.ship()?;
        self.remover.fence_own_unindexed(epoch)?;
        self.journal.shipper.ship()?;
        if was_last { self.journal.ownership.release() } else { Ok(()) }
    }
}
