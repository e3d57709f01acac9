//! The engine: blobs and their versions. It knows no paths and no users' rights.

pub(crate) mod blobs;
mod cluster;
mod journal;
pub(crate) mod lifecycle;
mod packs;
pub(crate) mod providers;
pub(crate) mod read;
pub(crate) mod reclaim;
pub(crate) mod repository;
mod scrub;
mod tree;
pub(crate) mod upload;

use std::sync::{Arc, atomic::AtomicBool};

use blobferry_dsi::{Error, ErrorKind, Result};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use self::{
    journal::{Start, parts},
    packs::{Packer, Places},
    providers::manager,
    reclaim::Standard,
    repository::{clock, identity},
    tree::pins,
    upload::{Queue, Recent},
};
use crate::{
    catalog::{Catalog, Durability, Pending, Txn},
    config::Config,
    provider::PackId,
    threads::Pool,
};

/// The parts that every operation shares.
pub(crate) struct Core {
    pub(crate) config: Arc<Config>,
    pub(crate) catalog: Catalog,
    pub(crate) providers: Arc<manager::Providers>,
    pub(crate) journal: parts::Journal,
    last_clock_reading: clock::LastReading,
    identity: identity::Identity,
    packer: Packer,
    queue: Queue,
    active_uploads: upload::Active,
    pub(crate) recent_digests: Recent,
    pins: Arc<pins::Pins>,
    pack_places: Places,
    /// Workers that cut, hash and compress.
    cutters: Pool,
    /// Workers that read, decompress and verify.
    fetchers: Pool,
    tidying: tokio::sync::Mutex<()>,
    collecting: Mutex<()>,
    /// Whether this is the one server that collects now.
    is_collecting: AtomicBool,
    /// What all packs were last held against.
    reviewed_standard: Mutex<Option<Standard>>,
    /// Packs without an index whose chunks the collector has looked for in the catalog.
    searched_packs: Mutex<std::collections::HashSet<PackId>>,
    beating: Mutex<()>,
    /// Shared by the background threads while they work, so that closing can wait for them.
    background_steps: RwLock<()>,
    /// Dropping these wakes and ends the threads.
    background_threads: Mutex<Vec<std::sync::mpsc::Sender<()>>>,
    /// The last admission of a running server, and its time, until the work that follows it is done.
    pub(crate) unfinished_admission: Mutex<Option<(Start, std::time::Instant)>>,
    is_closed: AtomicBool,
    /// Signalled when there may be space to reclaim.
    pub(crate) garbage: Notify,
}

impl Core {
    /// Queues a transaction that takes room, unless what is left must go to deletions.
    pub(crate) fn add<T: Send + 'static>(
        self: &Arc<Self>,
        durability: Durability,
        change: impl Fn(&mut Txn) -> Result<T> + Send + 'static,
    ) -> Pending<T> {
        let core = self.clone();
        self.catalog.write(durability, move |txn| core.check_room().and_then(|()| change(txn)))
    }

    /// May block.
    pub(crate) fn check_room(&self) -> Result<()> {
        if self.catalog.store().is_short_of_room() {
            return Err(Error::new(
                ErrorKind::NoSpace,
                "the catalog's disk is full; purge files, or make room on it",
            ));
        }
        self.journal.shipper.check_backlog()
    }

    /// Awaits `change`, and then until all commits are on the providers. A change of rights is answered
    /// only then, so that no recovery undoes it.
    pub(crate) async fn journalled<T>(
        self: &Arc<Self>,
        change: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (core, instance) = (self.clone(), self.journal.ownership.instance());
        let outcome = change.await?;
        let shipped =
            tokio::task::spawn_blocking(move || core.journal.ownership.ship_as_owner(instance)).await?;
        shipped.map(|_| outcome).map_err(|error| {
            error.with_message(format!("the change is not in the journal yet, and may be lost: {error}"))
        })
    }

    /// Runs a transaction that deletes, and has the space reclaimed soon.
    pub(crate) async fn delete<T: Send + 'static>(
        &self,
        change: impl Fn(&mut Txn) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let outcome = self.catalog.write(Durability::Synced, change).await;
        self.garbage.notify_one();
        outcome
    }

    /// Repeats a transaction that deletes until it counts nothing. Returns the total.
    pub(crate) async fn delete_in_batches(
        &self,
        batch: impl Fn(&mut Txn) -> Result<u64> + Clone + Send + 'static,
    ) -> Result<u64> {
        let mut total = 0;
        loop {
            match self.delete(batch.clone()).await? {
                0 => return Ok(total),
                count => total += count,
            }
        }
    }
}
