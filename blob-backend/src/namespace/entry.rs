//! Defines the records and tables of folders and files, and looks them up.

use blobferry_dsi::Result;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    catalog::{Key, Space, Table, View},
    encoding::Timestamp,
    engine::blobs::BlobId,
};

pub(super) const ENTRIES: Table<Slot, Entry> = Table::new(Space::Entries);
/// Entries that were removed, kept for their history. A slot is never in both tables.
pub(super) const DELETED: Table<Slot, Deleted> = Table::new(Space::Deleted);
/// Maps each entry of `ENTRIES` or `DELETED` back to its slot.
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
