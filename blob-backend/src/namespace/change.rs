//! Creates and removes folders and files, and sets their attributes.

use blobferry_dsi::{
    Error, ErrorKind, Result, StorePath,
    layout::{self, VERSIONS},
};

use super::{
    accounts::account_of,
    attempts,
    entry::{DELETED, ENTRIES, Entry, FolderId, Target},
    handle::Namespace,
    resolve, rights,
    rules::{self, POLICIES},
    slots,
};
use crate::{
    catalog::{Txn, View},
    encoding::Timestamp,
};

pub(crate) fn has_home(namespace: &Namespace, view: &dyn View) -> Result<bool> {
    if namespace.user.name() == VERSIONS {
        return Err(Error::new(ErrorKind::Invalid, format!("no account can be named {VERSIONS}")));
    }
    match resolve::find(namespace, view, &layout::home(&namespace.user)?) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        found => found.map(|_| true),
    }
}

/// Makes the user's home, and the top folders if this is the first login of all.
pub(crate) fn make_home(namespace: &Namespace, txn: &mut Txn) -> Result<()> {
    ensure_folder(txn, FolderId::ROOT, layout::PUBLIC)?;
    let homes = ensure_folder(txn, FolderId::ROOT, layout::HOMES)?;
    if namespace.user.is_anonymous() {
        return Ok(());
    }
    ensure_folder(txn, homes, namespace.user.name()).map(drop)
}

pub(crate) fn create_dir(namespace: &Namespace, txn: &mut Txn, path: &StorePath) -> Result<()> {
    match resolve::find(namespace, txn, path) {
        Ok(_) => Err(ErrorKind::AlreadyExists.into()),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let (slot, _) = resolve::slot_in_writable_folder(namespace, txn, path)?;
            slots::make_folder(txn, &slot).map(drop)
        }
        Err(error) => Err(error),
    }
}

pub(crate) fn remove_dir(namespace: &Namespace, txn: &mut Txn, path: &StorePath) -> Result<()> {
    let (slot, entry) = resolve::writable_entry(namespace, txn, path)?;
    let Target::Folder(folder) = entry.target else { return Err(ErrorKind::NotADirectory.into()) };
    if ENTRIES.any(txn, &folder)? {
        return Err(ErrorKind::DirectoryNotEmpty.into());
    }
    attempts::drop_all(txn, &folder)?;
    // Only the owner ends a policy. Without it, a stricter one from above would apply to the histories
    // in the folder, and to what is put into it once it is made again.
    let is_owner = namespace.owns(account_of(path));
    if is_owner {
        rules::remove(txn, entry.target);
    }
    if !DELETED.any(txn, &folder)? && POLICIES.get(txn, &entry.target)?.is_none() {
        return slots::destroy(txn, &slot, entry.target);
    }
    rights::end_all(txn, entry.target)?;
    slots::mark_deleted(txn, &slot, entry, is_owner)
}

/// Hides the file. Its history stays, and an upload to the name continues it.
pub(crate) fn remove_file(namespace: &Namespace, txn: &mut Txn, path: &StorePath) -> Result<()> {
    let slot = resolve::writable_slot(namespace, txn, path)?;
    let is_owner = namespace.owns(account_of(path));
    let had_attempt = if is_owner {
        attempts::drop_all(txn, &slot)?
    } else {
        attempts::drop_attempt(namespace, txn, &slot)?
    };
    match ENTRIES.get(txn, &slot)? {
        Some(entry) if entry.blob().is_some() => slots::mark_deleted(txn, &slot, entry, is_owner)?,
        Some(_) => return Err(ErrorKind::IsADirectory.into()),
        None if had_attempt => {}
        None => return Err(ErrorKind::NotFound.into()),
    }
    Ok(())
}

pub(crate) fn set_modified(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
    modified: Timestamp,
) -> Result<()> {
    let (slot, entry) = resolve::writable_entry(namespace, txn, path)?;
    ENTRIES.put(txn, &slot, &Entry { modified, ..entry });
    Ok(())
}

pub(crate) fn set_mode(namespace: &Namespace, txn: &mut Txn, path: &StorePath, mode: u32) -> Result<()> {
    let (slot, entry) = resolve::writable_entry(namespace, txn, path)?;
    ENTRIES.put(txn, &slot, &Entry { mode: mode & 0o777, ..entry });
    Ok(())
}

fn ensure_folder(txn: &mut Txn, parent: FolderId, name: &str) -> Result<FolderId> {
    let slot = (parent, name.to_owned());
    match ENTRIES.get(txn, &slot)?.map(|entry| entry.target) {
        Some(Target::Folder(folder)) => Ok(folder),
        Some(Target::File(_)) => Err(ErrorKind::NotADirectory.into()),
        None => slots::make_folder(txn, &slot),
    }
}
