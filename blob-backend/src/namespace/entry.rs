//! The records of the namespace, and the moves between them.

use blobferry_dsi::{Error, ErrorKind, Result, StorePath};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{policy::POLICIES, shares, trash};
use crate::{
    catalog::{Key, Space, Table, Txn, View},
    encoding::Timestamp,
    engine::{BlobId, Counter, deletion},
};

pub(super) const ENTRIES: Table<Slot, Entry> = Table::new(Space::Entries);
/// Entries that were removed, kept for their history. A slot is never in both tables.
pub(super) const DELETED: Table<Slot, Deleted> = Table::new(Space::Deleted);
/// The slot of everything that is in one of those two.
pub(super) const PLACES: Table<Target, Slot> = Table::new(Space::Places);

/// A name in a folder.
pub(super) type Slot = (FolderId, String);

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct FolderId(pub(super) u64);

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
pub(super) struct Deleted {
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
) -> Result<Vec<(String, Entry)>> {
    let after = after.map(|name| (folder, name));
    let live = ENTRIES.page(view, &folder, after.as_ref(), limit)?;
    let deleted = DELETED
        .page(view, &folder, after.as_ref(), limit)?
        .into_iter()
        .map(|(slot, deleted)| (slot, deleted.entry));
    let mut rows: Vec<_> = live.into_iter().chain(deleted).map(|((_, name), entry)| (name, entry)).collect();
    rows.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
    rows.truncate(limit);
    Ok(rows)
}

/// Visits `top` and all below it, deleted entries included, parents first. `visit` says whether
/// to go into a folder.
pub(super) fn walk(
    view: &dyn View,
    top: Target,
    mut visit: impl FnMut(Target) -> Result<bool>,
) -> Result<()> {
    let mut pending = Vec::new();
    let mut enter = |target, pending: &mut Vec<_>| {
        if let (true, Target::Folder(folder)) = (visit(target)?, target) {
            pending.push((folder, None));
        }
        Ok::<_, Error>(())
    };
    enter(top, &mut pending)?;
    while let Some((folder, after)) = pending.pop() {
        let page = occupants(view, folder, after, 512)?;
        pending.extend(page.last().map(|(name, _)| (folder, Some(name.clone()))));
        page.into_iter().try_for_each(|(_, entry)| enter(entry.target, &mut pending))?;
    }
    Ok(())
}

/// The path of `slot`, as text: after a rename above it, it may pass the limits of a path.
pub(super) fn path_of(view: &dyn View, mut slot: Slot) -> Result<String> {
    let mut path = format!("/{}", slot.1);
    while slot.0 != FolderId::ROOT && path.len() <= 16 * StorePath::MAX_LEN {
        slot = PLACES.require(view, &Target::Folder(slot.0))?;
        path = format!("/{}{path}", slot.1);
    }
    Ok(path)
}

/// The path of a blob, or its number if it has none.
pub(crate) fn name_of(view: &dyn View, blob: BlobId) -> Result<String> {
    let path = PLACES
        .get(view, &Target::File(blob))
        .and_then(|slot| slot.map(|slot| path_of(view, slot)).transpose());
    match path {
        Ok(Some(path)) => Ok(path),
        Err(error) if error.kind() != ErrorKind::Damaged => Err(error),
        _ => Ok(format!("blob {}", blob.0)),
    }
}

/// Takes an entry out of its folder and keeps it as deleted.
pub(super) fn hide(txn: &mut Txn, slot: &Slot, entry: Entry) -> Result<()> {
    let deleted = Deleted { entry, time: txn.now() };
    ENTRIES.remove(txn, slot);
    DELETED.put(txn, slot, &deleted);
    trash::add(txn, &deleted)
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
    shares::end_all(txn, target)?;
    match target {
        Target::File(blob) => deletion::delete_blob(txn, blob),
        Target::Folder(_) => Ok(()),
    }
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
