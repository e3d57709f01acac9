//! Changes to names and attributes.

use blobferry_dsi::{
    Error, ErrorKind, Result, StorePath,
    layout::{self, VERSIONS},
};

use super::{
    Namespace, account_of, attempts,
    entry::{self, DELETED, ENTRIES, Entry, FolderId, Target},
    policy::POLICIES,
    shares,
};
use crate::{
    catalog::{Txn, View},
    encoding::Timestamp,
};

impl Namespace {
    pub(crate) fn has_home(&self, view: &dyn View) -> Result<bool> {
        if self.user.name() == VERSIONS {
            return Err(Error::new(ErrorKind::Invalid, format!("no account can be named {VERSIONS}")));
        }
        match self.find(view, &layout::home(&self.user)?) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            found => found.map(|_| true),
        }
    }

    /// Makes the user's home, and the top folders if this is the first login of all.
    pub(crate) fn make_home(&self, txn: &mut Txn) -> Result<()> {
        ensure_folder(txn, FolderId::ROOT, layout::PUBLIC)?;
        let homes = ensure_folder(txn, FolderId::ROOT, layout::HOMES)?;
        if self.user.is_anonymous() {
            return Ok(());
        }
        ensure_folder(txn, homes, self.user.name()).map(drop)
    }

    pub(crate) fn create_dir(&self, txn: &mut Txn, path: &StorePath) -> Result<()> {
        match self.find(txn, path) {
            Ok(_) => Err(ErrorKind::AlreadyExists.into()),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let (slot, _) = self.slot_in_writable_folder(txn, path)?;
                entry::make_folder(txn, &slot).map(drop)
            }
            Err(error) => Err(error),
        }
    }

    pub(crate) fn remove_dir(&self, txn: &mut Txn, path: &StorePath) -> Result<()> {
        let (slot, entry) = self.writable_entry(txn, path)?;
        let Target::Folder(folder) = entry.target else { return Err(ErrorKind::NotADirectory.into()) };
        if ENTRIES.any(txn, &folder)? {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        attempts::drop_all(txn, &folder)?;
        // Only the owner ends a policy. Without it, a stricter one from above would apply to the histories
        // in the folder, and to what is put into it once it is made again.
        let is_owner = self.owns(account_of(path));
        if is_owner {
            POLICIES.remove(txn, &entry.target);
        }
        if !DELETED.any(txn, &folder)? && POLICIES.get(txn, &entry.target)?.is_none() {
            return entry::destroy(txn, &slot, entry.target);
        }
        shares::end_all(txn, entry.target)?;
        entry::hide(txn, &slot, entry, is_owner)
    }

    /// Hides the file. Its history stays, and an upload to the name continues it.
    pub(crate) fn remove_file(&self, txn: &mut Txn, path: &StorePath) -> Result<()> {
        let slot = self.writable_slot(txn, path)?;
        let is_owner = self.owns(account_of(path));
        let had_attempt =
            if is_owner { attempts::drop_all(txn, &slot)? } else { self.drop_attempt(txn, &slot)? };
        match ENTRIES.get(txn, &slot)? {
            Some(entry) if entry.blob().is_some() => entry::hide(txn, &slot, entry, is_owner)?,
            Some(_) => return Err(ErrorKind::IsADirectory.into()),
            None if had_attempt => {}
            None => return Err(ErrorKind::NotFound.into()),
        }
        Ok(())
    }

    pub(crate) fn set_modified(&self, txn: &mut Txn, path: &StorePath, modified: Timestamp) -> Result<()> {
        let (slot, entry) = self.writable_entry(txn, path)?;
        ENTRIES.put(txn, &slot, &Entry { modified, ..entry });
        Ok(())
    }

    pub(crate) fn set_mode(&self, txn: &mut Txn, path: &StorePath, mode: u32) -> Result<()> {
        let (slot, entry) = self.writable_entry(txn, path)?;
        ENTRIES.put(txn, &slot, &Entry { mode: mode & 0o777, ..entry });
        Ok(())
    }
}

fn ensure_folder(txn: &mut Txn, parent: FolderId, name: &str) -> Result<FolderId> {
    let slot = (parent, name.to_owned());
    match ENTRIES.get(txn, &slot)?.map(|entry| entry.target) {
        Some(Target::Folder(folder)) => Ok(folder),
        Some(Target::File(_)) => Err(ErrorKind::NotADirectory.into()),
        None => entry::make_folder(txn, &slot),
    }
}
