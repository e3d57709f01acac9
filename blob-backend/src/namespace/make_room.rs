//! Makes room under a quota by purging deleted files, oldest first, and only for a change that then fits.
//!
//! A few files are purged in the transaction of the change. If more must go, that transaction fails, and
//! snapshots count whether they are enough. The change then runs again and exceeds the quota, and short
//! transactions purge the files afterwards. A crash in between loses nothing.

use async_trait::async_trait;
use blobferry_dsi::{Error, ErrorKind, Result};

use super::{
    entry::{PLACES, Target},
    handle::Namespace,
    shortfall::{Deficit, Demand},
    slots,
    trash::{self, Item},
    walk,
};
use crate::{
    catalog::{Catalog, Txn, View},
    engine::blobs::{Overdraft, Transactions, ledger},
};

/// The most files that a change purges in its own transaction.
const MAX_INLINE_PURGE: usize = 32;

/// Fails unless `account` is within its quota, or gets there by purging deleted files. Only the
/// owner's changes purge.
pub(super) fn enforce_quota(
    namespace: &Namespace,
    txn: &mut Txn,
    account: &str,
    demand: Demand,
) -> Result<()> {
    namespace.shortfall.0.lock().deficit = None;
    let Some((bytes, refusal)) = excess(namespace, txn, account, demand.incoming)? else { return Ok(()) };
    if !namespace.owns(account) {
        return Err(refusal);
    }
    let oldest = trash::oldest(txn, account, None, MAX_INLINE_PURGE)?;
    if let Some(enough) = enough_for(&oldest, bytes) {
        return enough.iter().try_for_each(|item| purge(item, txn));
    }
    let mut findings = namespace.shortfall.0.lock();
    let (counted, is_all) = findings.counted;
    if oldest.len() < MAX_INLINE_PURGE || (is_all && counted < bytes) {
        return Err(refusal);
    }
    findings.deficit = Some(Deficit { account: account.to_owned(), bytes, demand });
    if counted >= bytes { Ok(()) } else { Err(refusal) }
}

/// Whether the last refusal of `enforce_quota` stands only until more deleted files are counted.
pub(super) fn may_yet_find_room(namespace: &Namespace) -> bool {
    namespace.shortfall.0.lock().deficit.is_some()
}

/// By how many bytes `account` is over its limit once it has `incoming` more, and the error for that.
pub(super) fn excess(
    namespace: &Namespace,
    view: &dyn View,
    account: &str,
    incoming: u64,
) -> Result<Option<(u64, Error)>> {
    let Some(limit) = limit(namespace, view, account)? else { return Ok(None) };
    if ledger::is_well_within(view, account, limit, incoming)? {
        return Ok(None);
    }
    let used = ledger::used(view, account)?.saturating_add(incoming);
    Ok((used > limit).then(|| {
        let advice = if namespace.owns(account) {
            "delete files or old versions, or have the quota raised. Files that others have deleted stay until `rm --purge` of a folder above them"
        } else {
            "only the owner can make room"
        };
        let why = format!("{account} would hold {used} bytes, and may hold {limit}; {advice}");
        (used - limit, Error::new(ErrorKind::QuotaExceeded, why))
    }))
}

/// Purges a batch towards `deficit`, and returns how many of its bytes are left to free.
fn purge_batch(namespace: &Namespace, txn: &mut Txn, deficit: &Deficit) -> Result<u64> {
    let Some((excess, _)) = excess(namespace, txn, &deficit.account, deficit.demand.incoming)? else {
        return Ok(0);
    };
    let (wanted, oldest) =
        (excess.min(deficit.bytes), trash::oldest(txn, &deficit.account, None, walk::PAGE)?);
    let batch = enough_for(&oldest, wanted).unwrap_or(&oldest);
    batch.iter().try_for_each(|item| purge(item, txn))?;
    Ok(if batch.is_empty() {
        0
    } else {
        batch.iter().fold(wanted, |left, item| left.saturating_sub(item.charged))
    })
}

pub(super) fn limit(namespace: &Namespace, view: &dyn View, account: &str) -> Result<Option<u64>> {
    let limit = ledger::limit(view, account)?.or(namespace.config.default_quota);
    Ok(limit.filter(|limit| *limit < u64::MAX))
}

#[async_trait]
impl Overdraft for Namespace {
    async fn count_purgeable(&self, catalog: &Catalog) -> Result<bool> {
        let Some(deficit) = std::mem::take(&mut *self.shortfall.0.lock()).deficit else { return Ok(false) };
        let (mut counted, mut after, mut is_all) = (0, None, false);
        while counted < deficit.bytes && !is_all {
            let account = deficit.account.clone();
            let mut items =
                catalog.read(move |view| trash::oldest(view, &account, after.as_ref(), trash::PAGE)).await?;
            let others = items.iter().filter(|item| Some(item.blob()) != deficit.demand.written);
            counted = others.fold(counted, |total, item| total.saturating_add(item.charged));
            (is_all, after) = (items.len() < trash::PAGE, items.pop());
        }
        self.shortfall.0.lock().counted = (counted, is_all);
        Ok(true)
    }

    async fn purge_excess(&self, transactions: &Transactions) -> Result<()> {
        let Some(mut deficit) = std::mem::take(&mut *self.shortfall.0.lock()).deficit else { return Ok(()) };
        while deficit.bytes > 0 {
            let (namespace, left) = (self.clone(), deficit.clone());
            deficit.bytes = transactions.delete(move |txn| purge_batch(&namespace, txn, &left)).await?;
        }
        Ok(())
    }
}

/// The first of `items` that together free `bytes`.
fn enough_for(items: &[Item], mut bytes: u64) -> Option<&[Item]> {
    let last = items.iter().position(|item| {
        bytes = bytes.saturating_sub(item.charged);
        bytes == 0
    });
    last.map(|last| &items[..=last])
}

pub(super) fn purge(item: &Item, txn: &mut Txn) -> Result<()> {
    let target = Target::File(item.blob());
    slots::destroy(txn, &PLACES.require(txn, &target)?, target)
}
