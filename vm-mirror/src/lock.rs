//! The sole use of a state folder.

use std::fs::{File, TryLockError};
use std::path::Path;

/// Locks a file, because NFS shows other machines no lock on a folder. It locks the folder as well, which
/// holds even if someone deletes the file.
pub(crate) struct Lock {
    pub(crate) folder: File,
    file: File,
}

impl Lock {
    /// Makes `file` if need be. Does not wait.
    pub(crate) fn take(folder: &Path, file: &Path) -> Result<Self, TryLockError> {
        let folder = File::open(folder).map_err(TryLockError::Error)?;
        let file = File::options().append(true).create(true).open(file).map_err(TryLockError::Error)?;
        let lock = Self { folder, file };
        lock.folder.try_lock()?;
        lock.file.try_lock().map(|()| lock)
    }
}

impl Drop for Lock {
    /// A child that is being started may share the descriptors, so closing them is not enough.
    fn drop(&mut self) {
        _ = self.file.unlock();
        _ = self.folder.unlock();
    }
}
