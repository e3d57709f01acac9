//! The state folder of a mount: `files/` holds a mirror's state for each file that was written,
//! named by its path below the mount point, with `%` and `/` percent-encoded.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use blobferry_client::{Error, ErrorKind, Result};
use percent_encoding::percent_decode_str;

use super::errors::io_error;
use crate::lock::Lock;

const FILES: &str = "files";
const LOCK: &str = "mount.lock";

/// The states of the files that were written through a mount, each of which can be
/// [committed](crate::commit). `None` if `folder` is not the state folder of a mount.
pub fn states(folder: &Path) -> Result<Option<Vec<PathBuf>>> {
    let list = || fs::read_dir(folder.join(FILES))?.map(|entry| Ok(entry?.path())).collect();
    let listed: io::Result<Vec<PathBuf>> = list();
    match listed {
        Ok(mut states) => {
            states.retain(|state| !crate::state::is_unused(state));
            states.sort();
            Ok(Some(states))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(io_error(&format!("cannot read {}", folder.display()), &error)),
    }
}

/// A state folder that no other mount uses.
pub(super) struct States {
    files: PathBuf,
    /// The paths that had a state at the start.
    pub(super) found: Vec<String>,
    lock: Lock,
}

impl States {
    pub(super) fn open(folder: &Path, mountpoint: &Path) -> Result<Self> {
        let failed = |error| io_error(&format!("cannot keep a state in {}", folder.display()), &error);
        // With `files/` in it, a commit would take it for a mount's, and pass over the image's changes.
        if crate::state::State::load(folder)?.is_some() {
            let message =
                format!("{} is the state of one image; a mount needs another folder", folder.display());
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder.join(FILES)).map_err(failed)?;
        let files = folder.join(FILES).canonicalize().map_err(failed)?;
        if files.starts_with(mountpoint) {
            return Err(Error::new(ErrorKind::Invalid, "the state folder cannot be inside the mount point"));
        }
        let lock = Lock::take(&files, &folder.join(LOCK)).map_err(|error| match error {
            TryLockError::WouldBlock => {
                Error::new(ErrorKind::AlreadyExists, format!("another mount uses {}", folder.display()))
            }
            TryLockError::Error(error) => failed(error),
        })?;
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed)?;
        let path = |state: PathBuf| {
            Some(percent_decode_str(state.file_name()?.to_str()?).decode_utf8().ok()?.into_owned())
        };
        let found = states(folder)?.into_iter().flatten().filter_map(path).collect();
        Ok(Self { files, found, lock })
    }

    pub(super) fn of(&self, path: &str) -> PathBuf {
        self.files.join(path.replace('%', "%25").replace('/', "%2F"))
    }

    /// The disk that takes what is written.
    pub(super) fn space(&self) -> Option<rustix::fs::StatVfs> {
        rustix::fs::fstatvfs(&self.lock.folder).ok()
    }
}
