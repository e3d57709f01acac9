//! The sole use of a folder on the host.

use std::{
    fs::{File, TryLockError},
    os::unix::fs::{MetadataExt, fchown},
};

use rustix::fs::{Mode, OFlags, openat};

const LOCK_FILE: &str = "lock";

/// Holds a folder until it is dropped or the process dies.
///
/// A file in the folder is locked, because NFS shows other machines no lock on a folder. The folder is locked
/// as well, which holds even if someone deletes that file, and keeps out servers that know of no such file.
#[derive(Debug)]
pub struct FolderLock {
    _locked: [File; 2],
}

impl FolderLock {
    /// Does not wait.
    pub fn take(folder: &File) -> Result<Self, TryLockError> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let folder = folder.try_clone().map_err(TryLockError::Error)?;
        folder.try_lock()?;
        let opened = openat(&folder, LOCK_FILE, flags, Mode::RUSR | Mode::WUSR);
        let file = File::from(opened.map_err(|errno| TryLockError::Error(errno.into()))?);
        // A command run by root must not lock the folder's owner out. Others may not do this, and need not.
        let _ = folder.metadata().and_then(|found| fchown(&file, Some(found.uid()), None));
        file.try_lock()?;
        Ok(Self { _locked: [folder, file] })
    }
}
