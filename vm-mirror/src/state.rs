//! The state folder: its lock, and the record of what the layers in it lie on.

use std::fs::{self, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use blobferry_client::{Error, ErrorKind, Result};
use parking_lot::RwLock;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::disk::{At, make_private_folder, replace, sync_name};
use crate::lock::Lock;

const FORMAT: u64 = 1;
const RECORD: &str = "state.json";
/// What `replace` writes first. Without a record, it marks a state that was being made or removed.
const DRAFT: &str = "state.new";
const LOCK: &str = "state.lock";
pub(crate) const SOCKET: &str = "control.sock";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct State {
    /// The file that was opened first, and its version then.
    pub(crate) origin: String,
    pub(crate) origin_version: u64,
    pub(crate) base: Anchor,
    /// Tells this mirror's pins from the user's others.
    pub(crate) holder: String,
    pub(crate) layers: Vec<u64>,
    /// A publication that may or may not have reached the server.
    pub(crate) pending: Option<Pending>,
    pub(crate) cache: PathBuf,
    pub(crate) cache_limit: u64,
}

/// The version under the layers, which is also the one that the next commit expects.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Anchor {
    pub(crate) url: String,
    /// 0, with no pin, for an image that is not on the server yet.
    pub(crate) version: u64,
    pub(crate) size: u64,
    pub(crate) pin: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Pending {
    pub(crate) url: String,
    /// The last number that the name had given out.
    pub(crate) after: u64,
    /// Whether it holds the bottom layer; if not, it is a clone of the base.
    pub(crate) has_changes: bool,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u64,
    #[serde(flatten)]
    rest: T,
}

/// A state folder that no other mirror can use. All calls block.
pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    lock: RwLock<Option<Lock>>,
}

impl Folder {
    /// Makes the folder if need be. Fails with [`ErrorKind::AlreadyExists`] if it is in use.
    pub(crate) fn lock(path: &Path) -> Result<Self> {
        make_private_folder(path).and_then(|()| sync_name(path)).at(path)?;
        match Lock::take(path, &path.join(LOCK)) {
            Ok(lock) => Ok(Self { path: path.canonicalize().at(path)?, lock: RwLock::new(Some(lock)) }),
            Err(TryLockError::Error(error)) => Err(error).at(path),
            Err(TryLockError::WouldBlock) => Err(Error::new(
                ErrorKind::AlreadyExists,
                format!("{} is in use by another mirror", path.display()),
            )),
        }
    }

    /// Runs `work` unless the folder has been given up, and keeps it until that is done.
    pub(crate) fn while_locked<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let lock = self.lock.read();
        if lock.is_some() { work() } else { Err(io::Error::other("the mirror is closed")) }
    }

    /// Gives the folder up, with `last` as the very last work in it.
    pub(crate) fn unlock_after(&self, last: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let Some(_lock) = self.lock.write().take() else { return Ok(()) };
        last()
    }

    pub(crate) fn save(&self, state: &State) -> io::Result<()> {
        let record = serde_json::to_vec_pretty(&Versioned { version: FORMAT, rest: state })?;
        replace(&self.path.join(RECORD), &record).map(drop)
    }

    /// Refuses a folder that holds changes without the record of their base.
    pub(crate) fn require_unused(&self) -> Result<()> {
        if is_unused(&self.path) {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Invalid, format!("{} holds data, but no {RECORD}", self.path.display())))
    }

    /// Removes what a mirror has made, and the folder unless it holds more.
    pub(crate) fn remove(&self) -> Result<()> {
        let _lock = self.lock.write().take();
        fs::rename(self.path.join(RECORD), self.path.join(DRAFT)).at(&self.path)?;
        for entry in self.path.read_dir().at(&self.path)?.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with("layer-") || [SOCKET, "nbd.sock", LOCK].contains(&&*name) {
                fs::remove_file(entry.path()).at(&entry.path())?;
            }
        }
        fs::remove_file(self.path.join(DRAFT)).at(&self.path)?;
        _ = fs::remove_dir(&self.path);
        Ok(())
    }
}

/// Whether `folder` holds no state, and no written bytes that anyone wants.
pub(crate) fn is_unused(folder: &Path) -> bool {
    let has_data = |entry: fs::DirEntry| {
        entry.path().extension().is_some_and(|end| end == "data")
            && entry.metadata().is_ok_and(|facts| facts.len() > 0)
    };
    folder.join(RECORD).try_exists().is_ok_and(|exists| !exists)
        && (folder.join(DRAFT).exists()
            || folder.read_dir().is_ok_and(|entries| !entries.flatten().any(has_data)))
}

impl Drop for Folder {
    fn drop(&mut self) {
        _ = self.unlock_after(|| Ok(()));
    }
}

impl State {
    pub(crate) fn load(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(RECORD);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.at(&path)?,
        };
        let damaged = |error| Error::new(ErrorKind::Other, format!("{} is damaged: {error}", path.display()));
        let version = serde_json::from_slice::<Versioned<IgnoredAny>>(&bytes).map_err(damaged)?.version;
        if version != FORMAT {
            let message = format!("{} has format {version}, which needs a newer Blobferry", path.display());
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        serde_json::from_slice(&bytes).map(Some).map_err(damaged)
    }

    pub(crate) fn require(folder: &Path) -> Result<Self> {
        let missing = || Error::new(ErrorKind::NotFound, format!("{} holds no mirror", folder.display()));
        Self::load(folder)?.ok_or_else(missing)
    }
}
