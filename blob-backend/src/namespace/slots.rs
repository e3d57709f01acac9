//! Puts entries into slots and takes them out, and keeps the tables that depend on them in step.

use blobferry_dsi::{Result, StorePath};

use super::{
    entry::{DELETED, Deleted, ENTRIES, Entry, FolderId, PLACES, Slot, Target, occupant},
    purged, rights, rules, trash,
};
use crate::{
    catalog::{Txn, View},
    engine::{blobs::deletion, repository::Counter},
};

/// Takes an entry out of its folder and keeps it as deleted.
pub(super) fn mark_deleted(txn: &mut Txn, slot: &Slot, entry: Entry, is_by_owner: bool) -> Result<()> {
    let deleted = Deleted { entry, time: txn.now() };
    ENTRIES.remove(txn, slot);
    DELETED.put(txn, slot, &deleted);
    trash::add(txn, &deleted, is_by_owner)
}

/// Removes what `slot` names for good. A folder must have nothing in it, not even deleted entries.
pub(super) fn destroy(txn: &mut Txn, slot: &Slot, target: Target) -> Result<()> {
    if let Some(deleted) = DELETED.get(txn, slot)? {
        trash::remove(txn, &deleted)?;
        DELETED.remove(txn, slot);
    }
    ENTRIES.remove(txn, slot);
    PLACES.remove(txn, &target);
    rules::remove(txn, target);
    match target {
        Target::File(blob) => {
            purged::keep_rights_for_pins(txn, blob, slot)?;
            deletion::delete_blob(txn, blob)
        }
        Target::Folder(_) => rights::end_all(txn, target),
    }
}

/// Destroys a deleted entry, unless it is a folder that still has some. Returns whether it did.
pub(super) fn destroy_if_empty(txn: &mut Txn, slot: &Slot, target: Target) -> Result<bool> {
    if matches!(target, Target::Folder(folder) if DELETED.any(txn, &folder)?) {
        return Ok(false);
    }
    destroy(txn, slot, target).map(|()| true)
}

/// Makes a folder in a free slot. One that was deleted there comes back, with the history of its
/// files.
pub(super) fn make_folder(txn: &mut Txn, slot: &Slot) -> Result<FolderId> {
    let folder = match DELETED.get(txn, slot)?.map(|deleted| deleted.entry.target) {
        Some(Target::Folder(folder)) => folder,
        _ => FolderId(Counter::Folders.take_from_block(txn)?),
    };
    occupy(txn, slot, &Entry::new(Target::Folder(folder), txn.now()))?;
    Ok(folder)
}

/// Puts `entry` in `slot`. Another history that was there stays deleted, as `NAME~NUMBER`.
pub(super) fn occupy(txn: &mut Txn, slot: &Slot, entry: &Entry) -> Result<()> {
    if let Some(deleted) = DELETED.get(txn, slot)? {
        DELETED.remove(txn, slot);
        if deleted.entry.target == entry.target {
            trash::remove(txn, &deleted)?;
        } else {
            let aside = free_slot_beside(txn, slot)?;
            DELETED.put(txn, &aside, &deleted);
            PLACES.put(txn, &deleted.entry.target, &aside);
        }
    }
    ENTRIES.put(txn, slot, entry);
    PLACES.put(txn, &entry.target, slot);
    Ok(())
}

fn free_slot_beside(txn: &mut Txn, (folder, name): &Slot) -> Result<Slot> {
    loop {
        let suffix = format!("~{}", Counter::Displaced.take(txn, 1)?);
        let stem = &name[..name.floor_char_boundary(StorePath::MAX_NAME_LEN - suffix.len())];
        let slot = (*folder, format!("{stem}{suffix}"));
        if occupant(txn, &slot)?.is_none() {
            return Ok(slot);
        }
    }
}
