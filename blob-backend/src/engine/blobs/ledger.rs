//! What each account's blobs and uploads count for.
//!
//! A version is charged for the chunks that the version before it does not have in the same span,
//! at their uncompressed length. So a charge follows from the blob's own content alone.

use std::sync::Arc;

use async_trait::async_trait;
use blobferry_dsi::{ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::Mutex;

use crate::{
    catalog::{Durability, Space, Table, Txn, View},
    engine::Core,
};

const LEDGER: Table<String, Balance> = Table::new(Space::Ledger);

/// Charged for each version beside its data, so that empty ones are bounded too.
pub(super) const VERSION_OVERHEAD: u64 = 512;

#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Balance {
    pub(crate) limit: Option<u64>,
    used: u128,
}

impl Balance {
    pub(crate) fn used(&self) -> u64 {
        self.used.try_into().unwrap_or(u64::MAX)
    }
}

/// The work around a transaction that fits its quota only if more is purged than one transaction should.
#[async_trait]
pub(crate) trait Overdraft: Send + Sync {
    /// Follows a refusal for lack of quota, and returns whether to run the transaction again.
    async fn find_cover(&self, core: &Core) -> Result<bool>;

    /// Follows the commit, and purges what the account was overdrawn by.
    async fn pay_back(&self, core: &Core) -> Result<()>;
}

impl Core {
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
                    if let Err(error) = overdraft.pay_back(self).await {
                        tracing::warn!(%error, "an account stays over its quota until its next write");
                    }
                    return Ok(outcome);
                }
                Err(error) => error,
            };
            if error.kind() != ErrorKind::QuotaExceeded || !overdraft.find_cover(self).await? {
                return Err(error);
            }
        }
    }
}

pub(crate) fn balance(view: &dyn View, account: &str) -> Result<Balance> {
    Ok(LEDGER.get(view, &account.to_owned())?.unwrap_or_default())
}

/// Every account that has been charged.
pub(crate) fn accounts(view: &dyn View) -> Result<Vec<String>> {
    Ok(LEDGER.page(view, &(), None, usize::MAX)?.into_iter().map(|(account, _)| account).collect())
}

pub(crate) fn set_limit(txn: &mut Txn, account: &str, limit: Option<u64>) -> Result<()> {
    let balance = Balance { limit, ..balance(txn, account)? };
    LEDGER.put(txn, &account.to_owned(), &balance);
    Ok(())
}

/// Replaces a charge of `old` bytes by one of `new`.
pub(crate) fn recharge(txn: &mut Txn, account: &str, old: u128, new: u128) -> Result<()> {
    if old != new {
        let mut balance = balance(txn, account)?;
        balance.used = (balance.used + new).saturating_sub(old);
        LEDGER.put(txn, &account.to_owned(), &balance);
    }
    Ok(())
}
