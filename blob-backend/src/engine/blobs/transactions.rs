//! Runs transactions under the store's rules for free space, quotas, the journal and garbage.

use std::sync::Arc;

use async_trait::async_trait;
use blobferry_dsi::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{
    catalog::{Catalog, Durability, Pending, Room, Txn},
    engine::journal::{Ownership, Shipper},
};

/// Lets a transaction exceed its quota for a moment, when making room would purge more files than one
/// transaction should.
#[async_trait]
pub(crate) trait Overdraft: Send + Sync {
    /// Called after a refusal for lack of quota. Counts what could be purged, and returns whether to run the
    /// transaction again.
    async fn count_purgeable(&self, catalog: &Catalog) -> Result<bool>;

    /// Called after the commit. Purges deleted files until the account is within its quota.
    async fn purge_excess(&self, transactions: &Transactions) -> Result<()>;
}

/// Runs the transactions that add data, delete data or change rights.
pub(crate) struct Transactions {
    pub(crate) catalog: Catalog,
    shipper: Arc<Shipper>,
    ownership: Arc<Ownership>,
    garbage: Arc<Notify>,
}

impl Transactions {
    pub(crate) fn new(
        catalog: &Catalog,
        shipper: &Arc<Shipper>,
        ownership: &Arc<Ownership>,
        garbage: &Arc<Notify>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            shipper: shipper.clone(),
            ownership: ownership.clone(),
            garbage: garbage.clone(),
        }
    }

    /// Queues a transaction that adds data. It fails if [`Self::check_room`] does.
    pub(crate) fn write_if_room<T: Send + 'static>(
        self: &Arc<Self>,
        durability: Durability,
        change: impl Fn(&mut Txn) -> Result<T> + Send + 'static,
    ) -> Pending<T> {
        let transactions = self.clone();
        self.catalog.write(durability, move |txn| transactions.check_room().and_then(|()| change(txn)))
    }

    /// Fails if the catalog's disk is full or the journal is backlogged, when only deletions may be
    /// committed. May block.
    pub(crate) fn check_room(&self) -> Result<()> {
        if self.catalog.store().room() == Room::Short {
            return Err(Error::new(
                ErrorKind::NoSpace,
                "the catalog's disk is full, except for the room that deleting needs; purge files, or make room on it",
            ));
        }
        self.shipper.check_backlog()
    }

    /// Awaits `change`, and then waits until all commits are on the providers. A change of rights is answered
    /// only then, so that no recovery undoes it.
    pub(crate) async fn await_journal<T>(&self, change: impl Future<Output = Result<T>>) -> Result<T> {
        let (ownership, instance) = (self.ownership.clone(), self.ownership.instance());
        let outcome = change.await?;
        let shipped = tokio::task::spawn_blocking(move || ownership.ship_as_owner(instance)).await?;
        shipped.map(|_| outcome).map_err(|error| {
            error.with_message(format!("the change is not in the journal yet, and may be lost: {error}"))
        })
    }

    /// Runs a transaction that deletes, and wakes the collector.
    pub(crate) async fn delete<T: Send + 'static>(
        &self,
        change: impl Fn(&mut Txn) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let outcome = self.catalog.write(Durability::Synced, change).await;
        self.garbage.notify_one();
        outcome
    }

    /// Repeats a transaction that deletes until it returns 0, and returns the sum of its results.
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

    /// Runs a transaction that may need room under a quota.
    pub(crate) async fn write_with_overdraft<T: Send + 'static>(
        &self,
        overdraft: Option<&dyn Overdraft>,
        durability: Durability,
        change: impl Fn(&mut Txn) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let Some(overdraft) = overdraft else { return self.catalog.write(durability, change).await };
        let change = Arc::new(Mutex::new(change));
        loop {
            let change = change.clone();
            let error = match self.catalog.write(durability, move |txn| change.lock()(txn)).await {
                Ok(outcome) => {
                    if let Err(error) = overdraft.purge_excess(self).await {
                        tracing::warn!(%error, "an account stays over its quota until its next write");
                    }
                    return Ok(outcome);
                }
                Err(error) => error,
            };
            if error.kind() != ErrorKind::QuotaExceeded || !overdraft.count_purgeable(&self.catalog).await? {
                return Err(error);
            }
        }
    }
}
