//! Runs the deletions that cover the whole namespace: expiry, retention and revert. Each searches in
//! snapshots, and checks again in the transaction that deletes. Everything here blocks.

use std::time::{Duration, SystemTime};

use blobferry_dsi::{Collected, Result, VersionList};

use super::{
    attempts::{self, ATTEMPTS},
    entry::{DELETED, PLACES, Slot, Target},
    history::delete_named_version,
    place::name_of,
    propagation, purged,
    rules::{self, POLICIES, Rules},
    slots,
    walk::Walk,
};
use crate::{
    catalog::{Catalog, Durability, Txn, View},
    encoding::Timestamp,
    engine::{
        blobs::{
            BlobId, Transactions, deletion,
            records::{BLOBS, NOTES},
            versions,
        },
        repository::Clock,
    },
    reports::list_version,
};

/// Deletes the versions that retention rules no longer keep, and purges the files deleted at least
/// `keep_deleted` ago.
pub(crate) fn expire(
    transactions: &Transactions,
    clock: &Clock,
    keep_deleted: Duration,
    report: &mut Collected,
) -> Result<()> {
    propagation::finish_all(&transactions.catalog)?;
    let now = clock.now_for_expiry()?;
    apply_retention(transactions, now, report)?;
    purge_deleted(&transactions.catalog, keep_deleted, now, report)
}

fn apply_retention(transactions: &Transactions, now: Timestamp, report: &mut Collected) -> Result<()> {
    transactions.catalog.for_each_valid_row(&POLICIES, |top, rules| {
        if !rules.has_retention() {
            return Ok(());
        }
        let mut expire = |due: Vec<BlobId>| {
            due.into_iter().try_for_each(|blob| {
                expire_versions(transactions, blob, now).map(|count| report.versions_expired += count)
            })
        };
        let mut walk = match top {
            Target::File(blob) => {
                return expire(transactions.catalog.read_blocking(|view| due_of(view, &[blob], rules, now))?);
            }
            Target::Folder(folder) => Walk::below(folder, ()),
        };
        let mut step = |view: &dyn View| {
            let Some(page) = walk.next(view)? else { return Ok(None) };
            let (targets, mut blobs) = (page.targets(), Vec::new());
            for (&target, own) in targets.iter().zip(POLICIES.get_many(view, &targets)?) {
                match target {
                    _ if own.is_some_and(|own| own.has_retention()) => {}
                    Target::File(blob) => blobs.push(blob),
                    Target::Folder(folder) => walk.enter(folder, ()),
                }
            }
            due_of(view, &blobs, rules, now).map(Some)
        };
        while let Some(due) = transactions.catalog.read_blocking(&mut step)? {
            expire(due)?;
        }
        Ok(())
    })
}

/// Returns those of `blobs` whose oldest version has expired under `rules`.
fn due_of(view: &dyn View, blobs: &[BlobId], rules: Rules, now: Timestamp) -> Result<Vec<BlobId>> {
    let mut due = Vec::new();
    for (&blob, record) in blobs.iter().zip(BLOBS.get_many(view, blobs)?) {
        if let Some(record) = record.filter(|record| record.versions > 1)
            && let [_, next] = &versions::page(view, blob, 0, 2)?[..]
            && rules.allows_expiry(next, record.versions - 1, now)
        {
            due.push(blob);
        }
    }
    Ok(due)
}

fn expire_versions(transactions: &Transactions, blob: BlobId, now: Timestamp) -> Result<u64> {
    let batch = move |txn: &mut Txn| {
        if PLACES.get(txn, &Target::File(blob))?.is_none() {
            return Ok(0);
        }
        let rules = rules::in_force(txn, Target::File(blob))?;
        deletion::delete_oldest(txn, blob, |_, next, newer| rules.allows_expiry(next, newer, now))
    };
    futures::executor::block_on(transactions.delete_in_batches(batch))
}

fn purge_deleted(catalog: &Catalog, keep: Duration, now: Timestamp, report: &mut Collected) -> Result<()> {
    catalog.for_each_page(&DELETED, |_, mut page| {
        page.retain(|(_, deleted)| now.since(deleted.time) >= keep);
        if page.is_empty() {
            return Ok(());
        }
        let purge = move |txn: &mut Txn| {
            page.iter()
                .map(|(slot, _)| purge_upwards(txn, slot.clone(), |time| now.since(time) >= keep))
                .sum::<Result<u64>>()
        };
        report.files_purged += catalog.write(Durability::Synced, purge).wait()?;
        Ok(())
    })
}

/// Purges the deleted entry in `slot` if it is due, and likewise each deleted folder above it that
/// this leaves empty. Returns the number of files.
fn purge_upwards(txn: &mut Txn, mut slot: Slot, is_due: impl Fn(Timestamp) -> bool) -> Result<u64> {
    let mut files = 0;
    while let Some(deleted) = DELETED.get(txn, &slot)?.filter(|deleted| is_due(deleted.time))
        && slots::destroy_if_empty(txn, &slot, deleted.entry.target)?
    {
        files += u64::from(deleted.entry.blob().is_some());
        slot = PLACES.require(txn, &Target::Folder(slot.0))?;
    }
    Ok(files)
}

/// Forgets the records that were kept for the sake of uploads and pins which are gone.
pub(crate) fn forget_obsolete(catalog: &Catalog) -> Result<()> {
    forget_obsolete_attempts(catalog)?;
    purged::forget_unpinned(catalog)
}

/// Removes the attempts that [`attempts::is_obsolete`] picks.
fn forget_obsolete_attempts(catalog: &Catalog) -> Result<()> {
    catalog.for_each_page(&ATTEMPTS, |view, page| {
        let mut obsolete = Vec::new();
        for (key, attempt) in page {
            if attempts::is_obsolete(view, &key, &attempt)? {
                obsolete.push((key, attempt.upload));
            }
        }
        if obsolete.is_empty() {
            return Ok(());
        }
        let forget = catalog.write(Durability::Deferred, move |txn| {
            for (key, upload) in &obsolete {
                if ATTEMPTS.get(txn, key)?.is_some_and(|attempt| attempt.upload == *upload) {
                    ATTEMPTS.remove(txn, key);
                }
            }
            Ok(())
        });
        forget.wait()
    })
}

/// See [`blobferry_dsi::Upkeep::revert`].
pub(crate) fn revert(
    transactions: &Transactions,
    author: &str,
    since: SystemTime,
    dry_run: bool,
) -> Result<VersionList> {
    let mut list = VersionList::default();
    transactions.catalog.for_each_page(&NOTES, |view, notes| {
        let mut chosen = Vec::new();
        for ((blob, number), _) in notes.into_iter().filter(|(_, note)| note.author == author) {
            let is_named = PLACES.get(view, &Target::File(blob))?.is_some();
            if is_named
                && versions::get(view, blob, number)?
                    .is_some_and(|version| version.record.time >= since.into())
            {
                list_version(&mut list, number, || name_of(view, blob))?;
                chosen.push((blob, number));
            }
        }
        if dry_run || chosen.is_empty() {
            return Ok(());
        }
        futures::executor::block_on(transactions.delete(move |txn| {
            for &(blob, number) in chosen.iter().rev() {
                if let Some(version) =
                    PLACES.get(txn, &Target::File(blob))?.and(versions::get(txn, blob, number)?)
                {
                    delete_named_version(txn, version)?;
                }
            }
            Ok(())
        }))
    })?;
    Ok(list)
}
