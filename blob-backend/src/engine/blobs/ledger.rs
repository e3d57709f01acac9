//! Keeps each account's usage and quota.
//!
//! A version is charged for the chunks that the version before it does not have in the same span, at their
//! uncompressed length. So a charge depends only on the blob's own content.
//!
//! Servers that share a catalog do not change an account's row for a charge. Each adds to a row of its own
//! [lane](View::lane), and the usage is the sum of them all.

use std::{collections::BTreeSet, time::Duration};

use blobferry_dsi::Result;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    catalog::{Space, Table, Txn, View},
    encoding::Timestamp,
};

const LEDGER: Table<String, Balance> = Table::new(Space::Ledger);
/// By account and lane.
const CHARGES: Table<(String, u64), Delta> = Table::new(Space::Charges);

/// Each version is charged this on top of its data, so that a quota limits empty versions too.
pub(super) const VERSION_OVERHEAD: u64 = 512;

const MAX_LANES: usize = 1 << u16::BITS;
/// A lane that has not charged an account for this long is folded into its row, so that those of former servers
/// do not pile up. One transaction folds `MAX_FOLDED` at most.
const IDLE_TIME: Duration = Duration::from_hours(1);
const MAX_FOLDED: usize = 32;
/// A commit that takes at most one part in this many of an account's free room is checked against an estimate.
const FREE_PARTS: i128 = 64;

#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
struct Balance {
    limit: Option<u64>,
    /// It is negative if one lane has freed what another has charged, and only the first was folded.
    used: i128,
}

/// What one lane has added to an account's usage, and when it last did.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
struct Delta {
    bytes: i128,
    time: Timestamp,
}

/// The account's own limit, if it has one.
pub(crate) fn limit(view: &dyn View, account: &str) -> Result<Option<u64>> {
    Ok(balance(view, account)?.limit)
}

/// The exact usage. A transaction that reads it conflicts with every other that charges the account.
pub(crate) fn used(view: &dyn View, account: &str) -> Result<u64> {
    let lanes = CHARGES.page(view, &account.to_owned(), None, MAX_LANES)?;
    Ok(total(balance(view, account)?, &lanes).max(0).try_into().unwrap_or(u64::MAX))
}

/// Whether the account stays far below `limit` with this commit and `incoming` more bytes. It does not see the
/// commits that other servers have under way, and so does not conflict with them. Each of those can take the
/// account over its limit by a 64th of that at most. If this returns false, ask [`used`].
pub(crate) fn is_well_within(view: &dyn View, account: &str, limit: u64, incoming: u64) -> Result<bool> {
    let Some(key) = view.lane().map(|lane| (account.to_owned(), u64::from(lane))) else { return Ok(false) };
    let committed = CHARGES.peek(view, &key.0, MAX_LANES)?;
    // A lane's first charge may have folded other lanes, which `committed` would count again.
    let (Some((_, before)), Some(now)) =
        (committed.iter().find(|(own, _)| *own == key), CHARGES.get(view, &key)?)
    else {
        return Ok(false);
    };
    let growth = now.bytes.saturating_sub(before.bytes).saturating_add(incoming.into());
    let free =
        i128::from(limit).saturating_sub(total(balance(view, account)?, &committed)).saturating_sub(growth);
    Ok(growth.max(0) <= free.div_euclid(FREE_PARTS))
}

/// Every account that has been charged.
pub(crate) fn accounts(view: &dyn View) -> Result<BTreeSet<String>> {
    let folded = LEDGER.page(view, &(), None, usize::MAX)?.into_iter().map(|(account, _)| account);
    let lanes = CHARGES.page(view, &(), None, usize::MAX)?.into_iter().map(|((account, _), _)| account);
    Ok(folded.chain(lanes).collect())
}

pub(crate) fn set_limit(txn: &mut Txn, account: &str, limit: Option<u64>) -> Result<()> {
    let balance = Balance { limit, ..balance(txn, account)? };
    LEDGER.put(txn, &account.to_owned(), &balance);
    Ok(())
}

/// Replaces a charge of `old` bytes by one of `new`.
pub(crate) fn adjust_charge(txn: &mut Txn, account: &str, old: u128, new: u128) -> Result<()> {
    let change = new.wrapping_sub(old).cast_signed();
    if change == 0 {
        return Ok(());
    }
    let Some(lane) = txn.lane() else { return add_to_balance(txn, account, change) };
    let key = (account.to_owned(), lane.into());
    let before = match CHARGES.get(txn, &key)? {
        Some(own) => own.bytes,
        None => fold_idle_lanes(txn, account).map(|()| 0)?,
    };
    CHARGES.put(txn, &key, &Delta { bytes: before.saturating_add(change), time: txn.now() });
    Ok(())
}

fn fold_idle_lanes(txn: &mut Txn, account: &str) -> Result<()> {
    let (now, lanes) = (txn.now(), CHARGES.peek(txn, &account.to_owned(), MAX_LANES)?);
    let idle = lanes.into_iter().filter(|(_, delta)| now.since(delta.time) >= IDLE_TIME);
    let keys = Vec::from_iter(idle.map(|(key, _)| key).take(MAX_FOLDED));
    for (key, delta) in keys.iter().zip(CHARGES.get_many(txn, &keys)?) {
        if let Some(delta) = delta {
            CHARGES.remove(txn, key);
            add_to_balance(txn, account, delta.bytes)?;
        }
    }
    Ok(())
}

fn add_to_balance(txn: &mut Txn, account: &str, change: i128) -> Result<()> {
    let balance = balance(txn, account)?;
    LEDGER.put(txn, &account.to_owned(), &Balance { used: balance.used.saturating_add(change), ..balance });
    Ok(())
}

fn balance(view: &dyn View, account: &str) -> Result<Balance> {
    Ok(LEDGER.get(view, &account.to_owned())?.unwrap_or_default())
}

fn total(balance: Balance, lanes: &[((String, u64), Delta)]) -> i128 {
    lanes.iter().fold(balance.used, |total, (_, delta)| total.saturating_add(delta.bytes))
}
