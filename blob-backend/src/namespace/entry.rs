//! The records of the namespace, and the moves between them.

use blobferry_dsi::{Result, StorePath};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{policy::POLICIES, purged, shares, trash};
use crate::{
    catalog::{Key, Space, Table, Txn, View},
    encoding::Timestamp,
    engine::{
        blobs::{BlobId, deletion},
        repository::Counter,
    },
};

pub(super) const ENTRIES: Table<Slot, Entry> = Table::new(Space::Entries);
/// Entries that were removed, kept for their history. A slot is never in both tables.
pub(super) const DELETED: Table<Slot, Deleted> = Table::new(Space::Deleted);
/// The slot of everything that is in one of those two.
pub(super) const PLACES: Table<Target, Slot> = Table::new(Space::Places);

/// A name in a folder.
pub(super) type Slot = (FolderId, String);

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct FolderId(pub(super) u64);

crate::catalog::newtype_key!(FolderId);

impl FolderId {
    pub(super) const ROOT: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) enum Target {
    /// The blob has at least one version.
    File(BlobId),
    Folder(FolderId),
}

impl Key for Target {
    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::File(blob) => ([0], blob.0).write(out),
            Self::Folder(folder) => ([1], folder.0).write(out),
        }
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        match <([u8; 1], u64)>::read(input)? {
            ([0], blob) => Some(Self::File(BlobId(blob))),
            ([1], folder) => Some(Self::Folder(FolderId(folder))),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(super) struct Entry {
    pub(super) target: Target,
    pub(super) mode: u32,
    pub(super) modified: Timestamp,
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Deleted {
    pub(super) entry: Entry,
    pub(super) time: Timestamp,
}

impl Entry {
    pub(super) fn new(target: Target, modified: Timestamp) -> Self {
        let mode = match target {
            Target::File(_) => 0o644,
            Target::Folder(_) => 0o755,
        };
        Self { target, mode, modified }
    }

    pub(super) fn blob(&self) -> Option<BlobId> {
        match self.target {
            Target::File(blob) => Some(blob),
            Target::Folder(_) => None,
        }
    }

    pub(super) fn folder(&self) -> Option<FolderId> {
        match self.target {
            Target::File(_) => None,
            Target::Folder(folder) => Some(folder),
        }
    }
}

/// What a folder has under one name.
pub(super) struct Occupant {
    pub(super) name: String,
    pub(super) entry: Entry,
    pub(super) is_deleted: bool,
}

/// What `slot` names, whether it is there or deleted.
pub(super) fn occupant(view: &dyn View, slot: &Slot) -> Result<Option<Entry>> {
    match ENTRIES.get(view, slot)? {
        Some(entry) => Ok(Some(entry)),
        None => Ok(DELETED.get(view, slot)?.map(|deleted| deleted.entry)),
    }
}

/// The blob whose versions belong to the name `slot`.
pub(super) fn history(view: &dyn View, slot: &Slot) -> Result<Option<BlobId>> {
    Ok(occupant(view, slot)?.and_then(|entry| entry.blob()))
}

/// The entries of a folder, deleted ones included, that come after the name `after`.
pub(super) fn occupants(
    view: &dyn View,
    folder: FolderId,
    after: Option<String>,
    limit: usize,
) -> Result<Vec<Occupant>> {
    let after = after.map(|name| (folder, name));
    let live = ENTRIES.page(view, &folder, after.as_ref(), limit)?.into_iter();
    let deleted = DELETED.page(view, &folder, after.as_ref(), limit)?.into_iter();
    let mut rows: Vec<_> = live
        .map(|((_, name), entry)| Occupant { name, entry, is_deleted: false })
        .chain(deleted.map(|((_, name), Deleted { entry, .. })| Occupant { name, entry, is_deleted: true }))
        .collect();
    rows.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    rows.truncate(limit);
    Ok(rows)
}

/// Takes an entry out of its folder and keeps it as deleted.
pub(super) fn hide(txn: &mut Txn, slot: &Slot, entry: Entry, is_by_owner: bool) -> Result<()> {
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
    POLICIES.remove(txn, &target);
    match target {
        Target::File(blob) => {
            purged::keep_rights_for_pins(txn, blob, slot)?;
            deletion::delete_blob(txn, blob)
        }
        Target::Folder(_) => shares::end_all(txn, target),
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
        _ => FolderId(Counter::Folders.take(txn, 1)?),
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
