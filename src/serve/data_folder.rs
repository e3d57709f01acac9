use std::{
    fs::{DirBuilder, File, TryLockError},
    os::unix::fs::DirBuilderExt,
    path::Path,
};

use anyhow::{Context, Result, bail};
use blobferry_dsi::FolderLock;

/// The sole use of a data folder. It ends when this is dropped or the process dies.
pub(super) struct DataFolder {
    _lock: FolderLock,
}

impl DataFolder {
    /// Makes the folder, closed to other accounts, if it is missing; then claims it.
    pub(super) fn lock(path: &Path) -> Result<Self> {
        let failed = || format!("cannot use the data folder {}", path.display());
        DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(failed)?;
        match FolderLock::take(&File::open(path).with_context(failed)?) {
            Ok(lock) => Ok(Self { _lock: lock }),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "the data folder {} is in use by another server; stop it or choose another --data",
                    path.display()
                )
            }
            Err(TryLockError::Error(error)) => Err(error).with_context(failed),
        }
    }
}
