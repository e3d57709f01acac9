//! One user's handle on the store, and the ways in which its operations run: in one snapshot, in one
//! transaction, or in many steps.

use std::sync::Arc;

use blobferry_dsi::{Error, Listing, Result, StorePath};
use futures::{StreamExt, TryStreamExt, stream};

use super::maintenance::Maintenance;
use crate::{
    catalog::{Durability, Txn, View},
    engine::{blobs::Transactions, lifecycle::BlobStore},
    namespace::{Cursor, Namespace, PendingPropagation, listing, propagation},
};

pub(super) struct UserStorage {
    pub(super) store: Arc<BlobStore>,
    pub(super) namespace: Namespace,
    pub(super) home: StorePath,
}

impl UserStorage {
    /// See [`Namespace::for_one_change`].
    pub(super) fn for_one_change(&self) -> Self {
        Self {
            store: self.store.clone(),
            namespace: self.namespace.for_one_change(),
            home: self.home.clone(),
        }
    }

    pub(super) async fn query<T: Send + 'static>(
        &self,
        path: &StorePath,
        query: impl FnOnce(&Namespace, &dyn View, &StorePath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (namespace, path) = (self.namespace.clone(), path.clone());
        self.store.catalog.read(move |view| query(&namespace, view, &path)).await
    }

    /// Like `change`, but fails first if the catalog's disk is full or the journal is backlogged.
    pub(super) async fn add<T: Send + 'static>(
        &self,
        path: &StorePath,
        change: impl Fn(&Namespace, &mut Txn, &StorePath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let transactions = self.store.transactions.clone();
        self.change(path, move |namespace, txn, path| {
            transactions.check_room().and_then(|()| change(namespace, txn, path))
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
        self.store.transactions.write_with_overdraft(Some(&overdraft), Durability::Synced, change).await
    }

    /// Runs blocking work of many transactions. It goes on even if the caller stops waiting.
    pub(super) async fn run_to_completion<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Transactions) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let transactions = self.store.transactions.clone();
        tokio::task::spawn_blocking(move || work(&transactions)).await?
    }

    /// The rest of a listing, read in snapshots of up to `page_len` entries.
    pub(super) fn entries_from(&self, first: Cursor, page_len: usize) -> Listing {
        let (store, namespace) = (self.store.clone(), self.namespace.clone());
        let pages = stream::try_unfold(Some(first), move |cursor| {
            let (store, namespace) = (store.clone(), namespace.clone());
            async move {
                let Some(cursor) = cursor else { return Ok::<_, Error>(None) };
                let (entries, next) = store
                    .catalog
                    .read(move |view| listing::next_page(&namespace, view, cursor, page_len))
                    .await?;
                Ok(Some((stream::iter(entries).map(Ok), next)))
            }
        });
        pages.try_flatten().boxed()
    }

    pub(super) async fn propagate(&self, pending: Option<PendingPropagation>) -> Result<()> {
        let Some(folder) = pending else { return Ok(()) };
        self.run_to_completion(move |transactions| propagation::finish(&transactions.catalog, folder)).await
    }

    pub(super) fn maintenance(&self) -> Result<Maintenance> {
        self.namespace.require_admin().map(|()| Maintenance(self.store.clone()))
    }
}
