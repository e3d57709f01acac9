//! Moves and renames files and folders.

use blobferry_dsi::{Error, ErrorKind, Result, StorePath, WriteMode};

use super::{
    accounts::account_of,
    attempts,
    entry::{self, ENTRIES, FolderId, Target},
    handle::Namespace,
    make_room,
    propagation::{self, PendingPropagation},
    resolve::{self, latest},
    rights::Right,
    rules::{self, POLICIES},
    shortfall::Demand,
    slots,
    walk::Walk,
};
use crate::{
    catalog::{Catalog, Txn, View},
    engine::blobs::{Note, records::BLOBS, versions},
    errors::denied,
    reports::add_bytes,
};

pub(crate) enum Renamed {
    Done(Option<PendingPropagation>),
    /// Nothing has changed yet. The caller must scan the folder, and try again with the result.
    NeedsScan(FolderScan),
}

/// What is known about the content of a folder that is to move.
#[derive(Clone, Copy)]
pub(crate) struct FolderScan {
    folder: FolderId,
    /// What its files are charged, if they change their owner.
    charged: Option<u64>,
}

impl FolderScan {
    /// Scans the folder. Fails if anything in it would exceed the limits of a path at `to`. Blocks.
    pub(crate) fn take(mut self, catalog: &Catalog, to: &StorePath) -> Result<Self> {
        let mut walk = Walk::below(self.folder, to.clone());
        let mut step = |view: &dyn View| {
            let Some(page) = walk.next(view)? else { return Ok(false) };
            for occupant in &page.occupants {
                let path = page.context.join(&occupant.name).map_err(|error| {
                    let what =
                        if occupant.is_deleted { "a deleted entry; purge it first" } else { "an entry" };
                    error.with_message(format!("{error}, and the move would pass that with {what}"))
                })?;
                if let Some(folder) = occupant.entry.folder() {
                    walk.enter(folder, path);
                }
            }
            if let Some(total) = &mut self.charged {
                let blobs =
                    Vec::from_iter(page.occupants.iter().filter_map(|occupant| occupant.entry.blob()));
                let blobs = BLOBS.require_many(view, &blobs)?;
                *total = blobs.iter().fold(*total, |total, blob| add_bytes(total, blob.charged));
            }
            Ok(true)
        };
        while catalog.read_blocking(&mut step)? {}
        Ok(self)
    }
}

/// A file takes its history along. One with a single version instead becomes the next version
/// of the history at `to`, since many clients upload under a temporary name.
pub(crate) fn rename(
    namespace: &Namespace,
    txn: &mut Txn,
    from: &StorePath,
    to: &StorePath,
    scan: Option<FolderScan>,
) -> Result<Renamed> {
    let (old_slot, old_right) = resolve::slot_in_writable_folder(namespace, txn, from)?;
    let mut moved = ENTRIES.get(txn, &old_slot)?.ok_or(ErrorKind::NotFound)?;
    let (new_slot, new_right) = resolve::slot_in_writable_folder(namespace, txn, to)?;
    if from == to {
        return Ok(Renamed::Done(None));
    }
    if to.starts_with(from) {
        return Err(Error::new(ErrorKind::Invalid, "a folder cannot move into itself"));
    }
    let (is_owner, changes_owner) =
        (old_right.min(new_right) == Right::Own, account_of(from) != account_of(to));
    if changes_owner && !is_owner {
        return Err(denied("only administrators move files between homes; clone the file instead"));
    }
    propagation::require_no_owner_change(txn, moved.target)?;
    let replaced = ENTRIES.get(txn, &new_slot)?;
    match (moved.target, replaced.map(|replaced| replaced.target)) {
        (Target::File(_), Some(Target::Folder(_))) => return Err(ErrorKind::IsADirectory.into()),
        (Target::Folder(_), Some(_)) => return Err(ErrorKind::AlreadyExists.into()),
        _ => {}
    }
    // A file's only version has no history to protect, unless a sharer moves what another wrote.
    let mut only = moved.blob().map(|blob| latest(txn, blob)).transpose()?.filter(|only| only.number == 1);
    if let Some(version) = &only
        && !is_owner
        && versions::note(txn, version)?.author != namespace.user.name()
    {
        only = None;
    }
    if !is_owner && only.is_none() {
        require_no_stricter_retention(txn, moved.target, new_slot.0)?;
    }
    if !is_owner
        && (only.is_none() || entry::history(txn, &new_slot)?.is_none())
        && let Some(displaced) = entry::occupant(txn, &new_slot)?
    {
        require_name_keeps_its_rule(txn, moved.target, displaced.target)?;
    }
    let scan = scan.filter(|scan| Some(scan.folder) == moved.folder());
    if let (Some(folder), None) = (moved.folder(), scan)
        && (changes_owner || to.is_longer_or_deeper_than(from))
    {
        return Ok(Renamed::NeedsScan(FolderScan { folder, charged: changes_owner.then_some(0) }));
    }

    replaced.iter().try_for_each(|replaced| slots::mark_deleted(txn, &new_slot, *replaced, is_owner))?;
    let merged = only.zip(entry::history(txn, &new_slot)?);
    if let Some((only, history)) = merged {
        let note = Note { author: namespace.user.name().to_owned(), ..versions::note(txn, &only)? };
        versions::publish(txn, history, None, &only.content(), WriteMode::Replace, &note)?;
        slots::destroy(txn, &old_slot, moved.target)?;
        moved.target = Target::File(history);
    }
    attempts::drop_attempt(namespace, txn, &old_slot)?;
    attempts::drop_attempt(namespace, txn, &new_slot)?;
    ENTRIES.remove(txn, &old_slot);
    slots::occupy(txn, &new_slot, &moved)?;
    let pending = propagation::begin(txn, moved.target, changes_owner && merged.is_none())?;
    if changes_owner {
        let incoming = scan.and_then(|scan| scan.charged).unwrap_or(0);
        make_room::enforce_quota(
            namespace,
            txn,
            account_of(to),
            moved.blob().map_or(Demand::to_receive(incoming), Demand::to_write),
        )?;
    }
    Ok(Renamed::Done(pending))
}

/// Fails if the move would put `moved` under a stricter retention rule. An entry with a rule of its own keeps
/// that in any folder.
fn require_no_stricter_retention(view: &dyn View, moved: Target, into: FolderId) -> Result<()> {
    if !POLICIES.get(view, &moved)?.is_some_and(|own| own.has_retention())
        && rules::in_force(view, Target::Folder(into))?.is_stricter_than(&rules::in_force(view, moved)?)
    {
        return Err(denied(
            "the retention rule there keeps fewer versions, so only the owner can move it; clone it instead",
        ));
    }
    Ok(())
}

/// Fails if the move would end or tighten the retention rule of the name, because the owner's next uploads to
/// it would get the rule of `moved`.
fn require_name_keeps_its_rule(view: &dyn View, moved: Target, displaced: Target) -> Result<()> {
    if POLICIES.get(view, &displaced)?.is_some_and(|own| own.has_retention()) {
        return Err(denied("the owner has set a retention rule on that name, which the move would end"));
    }
    if POLICIES.get(view, &moved)?.unwrap_or_default().is_stricter_than(&rules::in_force(view, displaced)?) {
        return Err(denied(
            "its retention rule keeps fewer versions than that of the name, so only the owner can move it there; \
             clone it instead",
        ));
    }
    Ok(())
}
