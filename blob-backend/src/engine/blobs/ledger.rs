//! Keeps each account's usage and quota.
//!
//! A version is charged for the chunks that the version before it does not have in the same span, at their
//! uncompressed length. So a charge depends only on the blob's own content.

use blobferry_dsi::Result;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::catalog::{Space, Table, Txn, View};

const LEDGER: Table<String, Balance> = Table::new(Space::Ledger);

/// Each version is charged this on top of its data, so that a quota limits empty versions too.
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
pub(crate) fn adjust_charge(txn: &mut Txn, account: &str, old: u128, new: u128) -> Result<()> {
    if old != new {
        let mut balance = balance(txn, account)?;
        balance.used = (balance.used + new).saturating_sub(old);
        LEDGER.put(txn, &account.to_owned(), &balance);
    }
    Ok(())
}
