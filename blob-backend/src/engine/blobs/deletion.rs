//! Deletes versions and blobs. A deletion only queues the release of each version's tree; the collector frees
//! the data.

use blobferry_dsi::Result;

use super::{
    content_index,
    hints::HINTS,
    leases, ledger,
    records::{BLOBS, BlobId, NOTES, VERSIONS, Version},
    versions,
};
use crate::{
    catalog::{Space, Table, Txn},
    engine::tree::refs,
};

/// Deleted blobs whose versions the collector has yet to remove, and their accounts.
pub(crate) const DELETED_BLOBS: Table<BlobId, String> = Table::new(Space::Doomed);

/// The most versions that one transaction deletes.
pub(crate) const BATCH: usize = 256;

/// Deletes `run`: versions of one blob that follow each other, oldest first.
pub(crate) fn delete_run(txn: &mut Txn, run: &[Version]) -> Result<()> {
    let Some(last) = run.last() else { return Ok(()) };
    let mut blob = BLOBS.require(txn, &last.blob)?;
    let charged = blob.charged;
    for version in run {
        remove(txn, &blob.account, version)?;
        blob.versions = blob.versions.saturating_sub(1);
        blob.logical_bytes = blob.logical_bytes.saturating_sub(version.record.size.into());
        blob.charged = blob.charged.saturating_sub(version.record.charge.into());
    }
    ledger::adjust_charge(txn, &blob.account, charged, blob.charged)?;
    match versions::page(txn, last.blob, last.number, 1)?.pop() {
        // The next version is now charged for the chunks that it shared with the deleted ones.
        Some(next) => drop(versions::store_with_charge(txn, &mut blob, next)?),
        None => blob.latest = versions::latest(txn, last.blob)?.map_or(0, |latest| latest.number),
    }
    BLOBS.put(txn, &last.blob, &blob);
    Ok(())
}

/// Deletes the oldest versions while `may_go` returns true: a batch at most, and never the latest. `may_go`
/// gets a version, its successor, and the number of newer versions. Returns how many were deleted.
pub(crate) fn delete_oldest(
    txn: &mut Txn,
    blob: BlobId,
    may_go: impl Fn(&Version, &Version, u64) -> bool,
) -> Result<u64> {
    let total = BLOBS.require(txn, &blob)?.versions;
    let oldest = versions::page(txn, blob, 0, BATCH + 1)?;
    let newer = (0..total).rev();
    let count =
        oldest.windows(2).zip(newer).take_while(|(pair, newer)| may_go(&pair[0], &pair[1], *newer)).count();
    delete_run(txn, &oldest[..count])?;
    Ok(count as u64)
}

/// Deletes a blob with all its versions, in constant time.
pub(crate) fn delete_blob(txn: &mut Txn, blob: BlobId) -> Result<()> {
    let record = BLOBS.require(txn, &blob)?;
    BLOBS.remove(txn, &blob);
    HINTS.remove(txn, &blob);
    DELETED_BLOBS.put(txn, &blob, &record.account);
    ledger::adjust_charge(txn, &record.account, record.charged, 0)
}

/// Removes a batch of a deleted blob's versions. Returns whether that was all.
pub(crate) fn remove_some_versions(txn: &mut Txn, blob: BlobId) -> Result<bool> {
    let Some(account) = DELETED_BLOBS.get(txn, &blob)? else { return Ok(true) };
    let batch = versions::page(txn, blob, 0, BATCH)?;
    batch.iter().try_for_each(|version| remove(txn, &account, version))?;
    if batch.len() < BATCH {
        DELETED_BLOBS.remove(txn, &blob);
    }
    Ok(batch.len() < BATCH)
}

fn remove(txn: &mut Txn, account: &str, version: &Version) -> Result<()> {
    content_index::remove(txn, account, version);
    leases::charge_holders(txn, version)?;
    VERSIONS.remove(txn, &(version.blob, version.number));
    NOTES.remove(txn, &(version.blob, version.number));
    refs::release_later(txn, version.record.tree)
}
