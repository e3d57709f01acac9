//! The engine: blobs and their versions. It knows no paths and no users' rights.

mod background;
mod backup;
mod chunk_map;
mod chunks;
pub(crate) mod cipher;
mod clock;
mod collector;
mod compaction;
mod data_folder;
pub(crate) mod deletion;
pub(crate) mod hints;
pub(crate) mod journal;
pub(crate) mod leases;
pub(crate) mod ledger;
pub(crate) mod lookup;
pub(crate) mod migration;
mod moved;
mod open;
mod pack;
mod peers;
mod pins;
pub(crate) mod providers;
pub(crate) mod queries;
mod rebuild;
pub(crate) mod recovery;
pub(crate) mod replication;
mod repository;
mod scrub;
mod snapshot;
mod tidy;
mod tree;
mod upgrade;
pub(crate) mod upload;
pub(crate) mod versions;

use std::sync::{Arc, atomic::AtomicBool};

use blobferry_dsi::{Error, ErrorKind, Result};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, Semaphore};

pub(crate) use collector::Effort;
pub(crate) use repository::Counter;
pub(crate) use snapshot::Snapshot;
pub(crate) use versions::BlobId;

use crate::{
    Config,
    catalog::{Catalog, Durability, Pending, Txn},
};

/// The parts that every operation shares.
pub(crate) struct Core {
    pub(crate) config: Arc<Config>,
    pub(crate) catalog: Catalog,
    pub(crate) providers: Arc<providers::Providers>,
    pub(crate) journal: journal::Journal,
    last_clock_reading: clock::LastReading,
    identity: repository::Identity,
    packer: pack::Packer,
    queue: upload::Queue,
    active_uploads: upload::Active,
    pub(crate) recent_digests: upload::adler::Recent,
    pins: Arc<pins::Pins>,
    pack_places: pack::fetch::Places,
    /// Workers that cut, hash and compress.
    cutters: Pool,
    /// Workers that read, decompress and verify.
    fetchers: Pool,
    tidying: tokio::sync::Mutex<()>,
    collecting: Mutex<()>,
    /// Whether this is the one server that collects now.
    is_collecting: AtomicBool,
    /// What all packs were last held against.
    reviewed_standard: Mutex<Option<pack::review::Standard>>,
    /// Packs without an index whose chunks the collector has looked for in the catalog.
    searched_packs: Mutex<std::collections::HashSet<crate::provider::PackId>>,
    beating: Mutex<()>,
    /// Shared by the background threads while they work, so that closing can wait for them.
    background_steps: RwLock<()>,
    /// Dropping these wakes and ends the threads.
    background_threads: Mutex<Vec<std::sync::mpsc::Sender<()>>>,
    /// The last admission of a running server, and its time, until the work that follows it is done.
    pub(crate) unfinished_admission: Mutex<Option<(journal::Start, std::time::Instant)>>,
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
        self.journal.check_backlog()
    }

    /// Awaits `change`, and then until all commits are on the providers. A change of rights is answered
    /// only then, so that no recovery undoes it.
    pub(crate) async fn journalled<T>(
        self: &Arc<Self>,
        change: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (core, instance) = (self.clone(), self.journal.instance());
        let outcome = change.await?;
        let shipped = tokio::task::spawn_blocking(move || core.journal.ship_as_owner(instance)).await?;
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

/// Runs blocking work off the async threads, a bounded number at a time, first come first served.
struct Pool(Arc<Semaphore>);

impl Pool {
    fn new(workers: usize) -> Self {
        Self(Arc::new(Semaphore::new(workers)))
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let turn = self.0.clone().acquire_owned().await.map_err(|_| crate::closed())?;
        tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work()
        })
        .await?
    }
}
