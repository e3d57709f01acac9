//! Deletions that range over the whole namespace. Each looks in snapshots, and checks again in the
//! transaction that deletes. All of them block.

use std::time::SystemTime;

use blobferry_dsi::{Collected, Result, VersionList};

use super::{
    attempts::{self, ATTEMPTS},
    entry::{self, DELETED, PLACES, Target},
    history::delete_named_version,
    policy::{self, POLICIES},
};
use crate::{
    catalog::{Durability, Txn},
    encoding::Timestamp,
    engine::{
        BlobId, Core, deletion,
        versions::{self, NOTES},
    },
};

/// Lets go of what time and retention rules no longer keep.
pub(crate) fn expire(core: &Core, report: &mut Collected) -> Result<()> {
    let now = core.expiry_time()?;
    apply_retention(core, now, report)?;
    // A deleted folder goes once the entries in it have.
    while purge_deleted(core, now, report)? {}
    Ok(())
}

fn apply_retention(core: &Core, now: Timestamp, report: &mut Collected) -> Result<()> {
    core.catalog.for_each_page(&POLICIES, |view, policies| {
        for (top, rules) in policies.into_iter().filter(|(_, rules)| rules.has_retention()) {
            entry::walk(view, top, |target| {
                if target != top && POLICIES.get(view, &target)?.is_some_and(|own| own.has_retention()) {
                    return Ok(false);
                }
                if let Target::File(blob) = target
                    && let [_, next] = &versions::page(view, blob, 0, 2)?[..]
                    && rules.lets_go(next, versions::BLOBS.require(view, &blob)?.versions - 1, now)
                {
                    report.versions_expired += expire_versions(core, blob, now)?;
                }
                Ok(true)
            })?;
        }
        Ok(())
    })
}

fn expire_versions(core: &Core, blob: BlobId, now: Timestamp) -> Result<u64> {
    let batch = move |txn: &mut Txn| {
        if PLACES.get(txn, &Target::File(blob))?.is_none() {
            return Ok(0);
        }
        let rules = policy::in_force(txn, Target::File(blob))?;
        deletion::delete_oldest(txn, blob, |_, next, newer| rules.lets_go(next, newer, now))
    };
    futures::executor::block_on(core.delete_in_batches(batch))
}

/// One pass; returns whether it purged anything.
fn purge_deleted(core: &Core, now: Timestamp, report: &mut Collected) -> Result<bool> {
    let (keep, mut progress) = (core.config.keep_deleted, false);
    core.catalog.for_each_page(&DELETED, |_, mut page| {
        page.retain(|(_, deleted)| now.since(deleted.time) >= keep);
        if page.is_empty() {
            return Ok(());
        }
        let purge = core.catalog.write(Durability::Synced, move |txn| {
            let mut purged = Vec::new();
            for (slot, _) in &page {
                let Some(deleted) = DELETED.get(txn, slot)?.filter(|deleted| now.since(deleted.time) >= keep)
                else {
                    continue;
                };
                if !matches!(deleted.entry.target, Target::Folder(folder) if DELETED.any(txn, &folder)?) {
                    entry::destroy(txn, slot, deleted.entry.target)?;
                    purged.push(deleted.entry);
                }
            }
            Ok(purged)
        });
        let purged = purge.wait()?;
        progress |= !purged.is_empty();
        report.files_purged += purged.iter().filter_map(|entry| entry.blob()).count() as u64;
        Ok(())
    })?;
    Ok(progress)
}

/// Forgets the unfinished uploads that have neither data nor a file to warn of.
pub(crate) fn forget_spent_attempts(core: &Core) -> Result<()> {
    core.catalog.for_each_page(&ATTEMPTS, |view, page| {
        let mut spent = Vec::new();
        for (key, attempt) in page {
            if attempts::is_spent(view, &key, &attempt)? {
                spent.push((key, attempt.upload));
            }
        }
        if spent.is_empty() {
            return Ok(());
        }
        let forget = core.catalog.write(Durability::Deferred, move |txn| {
            for (key, upload) in &spent {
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
pub(crate) fn revert(core: &Core, author: &str, since: SystemTime, dry_run: bool) -> Result<VersionList> {
    let mut list = VersionList::default();
    core.catalog.for_each_page(&NOTES, |view, notes| {
        let mut chosen = Vec::new();
        for ((blob, number), _) in notes.into_iter().filter(|(_, note)| note.author == author) {
            let is_named = PLACES.get(view, &Target::File(blob))?.is_some();
            if is_named
                && versions::get(view, blob, number)?
                    .is_some_and(|version| version.record.time >= since.into())
            {
                crate::list_version(&mut list, number, || entry::name_of(view, blob))?;
                chosen.push((blob, number));
            }
        }
        if dry_run || chosen.is_empty() {
            return Ok(());
        }
        futures::executor::block_on(core.delete(move |txn| {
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
