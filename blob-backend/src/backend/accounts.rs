//! Keeps the server's account records in the catalog.

use std::sync::Arc;

use async_trait::async_trait;
use blobferry_dsi::{Accounts, Result};

use crate::{
    catalog::{Durability, Space, Table, Txn},
    engine::{blobs::Transactions, repository::Identity},
    threads::Background,
};

const ACCOUNTS: Table<String, Vec<u8>> = Table::new(Space::Accounts);
/// This table is left out of the journal, of checkpoints and of backups.
const SECRETS: Table<String, Vec<u8>> = Table::new(Space::Secrets);
const SECRET: &str = "servers";

pub(super) struct CatalogAccounts {
    pub(super) transactions: Arc<Transactions>,
    pub(super) identity: Identity,
    /// Held so that the catalog is admitted again after a failover for as long as this is in use.
    pub(super) _background: Arc<Background>,
}

#[async_trait]
impl Accounts for CatalogAccounts {
    async fn get(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let name = name.to_owned();
        self.transactions.catalog.read(move |view| ACCOUNTS.get(view, &name)).await
    }

    async fn list(&self) -> Result<Vec<(String, Vec<u8>)>> {
        self.transactions.catalog.read(|view| ACCOUNTS.page(view, &(), None, usize::MAX)).await
    }

    async fn swap(&self, name: &str, expected: Option<&[u8]>, new: Option<&[u8]>) -> Result<bool> {
        let (name, expected, new) = (name.to_owned(), expected.map(Vec::from), new.map(Vec::from));
        let swap = move |txn: &mut Txn| {
            if ACCOUNTS.get(txn, &name)? != expected {
                return Ok(false);
            }
            match &new {
                Some(record) => ACCOUNTS.put(txn, &name, record),
                None => ACCOUNTS.remove(txn, &name),
            }
            Ok(true)
        };
        self.transactions
            .await_journal(async { self.transactions.catalog.write(Durability::Synced, swap).await })
            .await
    }

    fn is_shared(&self) -> bool {
        self.transactions.catalog.is_shared()
    }

    async fn secret(&self) -> Result<Option<Vec<u8>>> {
        let stored = self.transactions.catalog.read(|view| SECRETS.get(view, &SECRET.to_owned())).await?;
        stored.map(|stored| self.identity.open_secret(stored)).transpose()
    }

    async fn swap_secret(&self, expected: Option<&[u8]>, new: &[u8]) -> Result<bool> {
        let (identity, expected, new) =
            (self.identity.clone(), expected.map(Vec::from), self.identity.seal_secret(new));
        let swap = move |txn: &mut Txn| {
            let stored = SECRETS.get(txn, &SECRET.to_owned())?;
            let is_expected = stored.map(|stored| identity.open_secret(stored)).transpose()? == expected;
            if is_expected {
                SECRETS.put(txn, &SECRET.to_owned(), &new);
            }
            Ok(is_expected)
        };
        self.transactions.catalog.write(Durability::Synced, swap).await
    }
}
