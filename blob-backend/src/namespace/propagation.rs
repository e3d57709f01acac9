//! Propagates a move or a new policy to the entries below a folder: who is charged for them, who shares them,
//! and how many copies they ask for.
//!
//! The folder is processed in short transactions. The catalog records the job meanwhile, so that the
//! collector finishes it after a crash.

use blobferry_dsi::{Conflict, Error, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    entry::{DELETED, FolderId, PLACES, Target},
    place::Place,
    rights,
    rules::{self, POLICIES},
    trash,
    walk::Walk,
};
use crate::{
    catalog::{Catalog, Durability, Space, Table, Txn, View},
    engine::blobs::{replication, versions},
};

const PENDING: Table<FolderId, Job> = Table::new(Space::Unsettled);

#[derive(Clone, Copy, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct Job {
    has_new_owner: bool,
    /// Rises with each request, so that a walk which began earlier does not count for it.
    requests: u64,
}

/// A folder that [`finish`] has yet to go through.
pub(crate) struct PendingPropagation(FolderId, Job);

/// Updates `top` itself. If it is a folder, records the job for its content, which [`finish`] does.
pub(super) fn begin(txn: &mut Txn, top: Target, has_new_owner: bool) -> Result<Option<PendingPropagation>> {
    if !has_new_owner && rules::in_force(txn, top)?.replicas.is_none() {
        return Ok(None);
    }
    propagate(txn, PLACES.require(txn, &top)?.0, &[top], has_new_owner)?;
    let Target::Folder(folder) = top else { return Ok(None) };
    let earlier = PENDING.get(txn, &folder)?.unwrap_or_default();
    let job = Job { has_new_owner: has_new_owner || earlier.has_new_owner, requests: earlier.requests + 1 };
    PENDING.put(txn, &folder, &job);
    Ok(Some(PendingPropagation(folder, job)))
}

/// Updates all entries below the folder, and ends its job. Blocks.
pub(crate) fn finish(catalog: &Catalog, PendingPropagation(top, job): PendingPropagation) -> Result<()> {
    let mut walk = Walk::below(top, ());
    while let Some(page) = catalog.read_blocking(|view| walk.next_of_all(view))? {
        let step = move |txn: &mut Txn| {
            // Another walk may have done the job, and the new owner may have given shares since.
            let is_due = PENDING.get(txn, &top)?.is_some_and(|job| job.has_new_owner);
            propagate(txn, page.folder, &page.targets(), is_due)
        };
        catalog.write(Durability::Deferred, step).wait()?;
    }
    let end = move |txn: &mut Txn| {
        if PENDING.get(txn, &top)? == Some(job) {
            PENDING.remove(txn, &top);
        }
        Ok(())
    };
    catalog.write(Durability::Synced, end).wait()
}

/// Finishes the jobs that were interrupted. Blocks.
pub(super) fn finish_all(catalog: &Catalog) -> Result<()> {
    catalog.for_each_valid_row(&PENDING, |folder, job| finish(catalog, PendingPropagation(folder, job)))
}

/// Fails while `target` is in a folder that is changing its owner. The walk would miss it if it moved,
/// and end a share that it got.
pub(super) fn require_no_owner_change(view: &dyn View, target: Target) -> Result<()> {
    if !PENDING.any(view, &())? {
        return Ok(());
    }
    let mut folders = Place::at(view, PLACES.require(view, &target)?)?.folders;
    if let Target::Folder(folder) = target {
        folders.push(folder);
    }
    if PENDING.get_many(view, &folders)?.iter().flatten().any(|job| job.has_new_owner) {
        let why = "its folder is still being moved from another home; try again later, or run `blobferry gc`";
        return Err(Error::conflict(Conflict::Busy, why));
    }
    Ok(())
}

/// Updates those of `targets` that are still in `folder`.
fn propagate(txn: &mut Txn, folder: FolderId, targets: &[Target], has_new_owner: bool) -> Result<()> {
    let rows = PLACES.get_many(txn, targets)?.into_iter().zip(POLICIES.get_many(txn, targets)?);
    let rows = targets.iter().zip(rows).filter_map(|(target, (slot, own))| Some((*target, slot?, own)));
    let rows = Vec::from_iter(rows.filter(|(_, slot, _)| slot.0 == folder));
    let Some((_, first, _)) = rows.first() else { return Ok(()) };
    let place = Place::at(txn, first.clone())?;
    let inherited = rules::in_force(txn, Target::Folder(folder))?.replicas;
    for (target, slot, own) in rows {
        if has_new_owner {
            rights::end_all(txn, target)?;
        }
        let Target::File(blob) = target else { continue };
        if has_new_owner {
            let deleted = DELETED.get(txn, &slot)?;
            let is_by_owner =
                deleted.as_ref().map_or(Ok(false), |deleted| trash::may_make_room(txn, deleted))?;
            deleted.iter().try_for_each(|deleted| trash::remove(txn, deleted))?;
            versions::transfer(txn, blob, place.account())?;
            deleted.iter().try_for_each(|deleted| trash::add(txn, deleted, is_by_owner))?;
        }
        if let Some(replicas) = own.and_then(|own| own.replicas).or(inherited) {
            replication::request(txn, blob, replicas.get(), 0)?;
        }
    }
    Ok(())
}
