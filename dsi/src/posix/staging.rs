//! `ROOT/.uploads`: the files that are not published yet. No store path leads there.

use std::{
    fs::{File, TryLockError},
    os::unix::fs::{FileExt, MetadataExt},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use rustix::fs::{AtFlags, Mode, OFlags, linkat, openat, renameat, unlinkat};

use super::{
    blocking::failed,
    root::{Root, sync},
    small_files,
};
use crate::{Conflict, Error, ErrorKind, FolderLock, Result};

const FOLDER_NAME: &str = ".uploads";

pub(super) struct Staging {
    folder: File,
    /// So that no other server clears the folder while it is in use.
    _lock: FolderLock,
    next_name: AtomicU64,
}

impl Staging {
    /// Takes the folder for this process and removes its temporary files.
    pub(super) fn open(root: &Root) -> Result<Self> {
        let folder = root.ensure_top_folder(FOLDER_NAME, Mode::RWXU)?;
        let lock = FolderLock::take(&folder).map_err(|error| match error {
            TryLockError::WouldBlock => {
                Error::conflict(Conflict::Busy, "the folder is in use by another server")
            }
            TryLockError::Error(error) => Error::io("cannot lock the folder", &error),
        })?;
        let mut temporary = small_files::names(&folder)?;
        temporary.retain(|name| name.parse::<u64>().is_ok());
        small_files::remove(&folder, &temporary)?;
        Ok(Self { folder, _lock: lock, next_name: AtomicU64::new(0) })
    }

    /// Makes an empty file that can later be published in the folder `destination`.
    pub(super) fn create(self: &Arc<Self>, destination: &File) -> Result<StagedFile> {
        let device =
            |folder: &File| folder.metadata().map(|found| found.dev()).map_err(failed("cannot stat"));
        if device(destination)? != device(&self.folder)? {
            let why = "the folder is on another file system than the root, so an upload cannot be atomic";
            return Err(Error::new(ErrorKind::Unsupported, why));
        }
        let name = self.new_name();
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = openat(&self.folder, &name, flags, Mode::from_raw_mode(0o644))
            .map_err(failed("cannot create the file"))?;
        Ok(StagedFile { staging: self.clone(), name, file: file.into() })
    }

    /// Opens the file `name` under a new temporary name.
    pub(super) fn reopen(self: &Arc<Self>, name: &str) -> Result<Option<StagedFile>> {
        let Some(file) = small_files::open(&self.folder, name, OFlags::RDWR)? else { return Ok(None) };
        let temporary = self.new_name();
        linkat(&self.folder, name, &self.folder, &temporary, AtFlags::empty())
            .map_err(failed("cannot resume"))?;
        Ok(Some(StagedFile { staging: self.clone(), name: temporary, file }))
    }

    /// Durably replaces the small file `name` of `folder`, or else of this folder.
    pub(super) fn write(self: &Arc<Self>, folder: Option<&File>, name: &str, bytes: &[u8]) -> Result<()> {
        let folder = folder.unwrap_or(&self.folder);
        let staged = self.create(folder)?;
        staged.file.write_all_at(bytes, 0).map_err(failed("cannot write"))?;
        staged.publish(folder, name)
    }

    pub(super) fn read(&self, name: &str) -> Result<Option<(Vec<u8>, Duration)>> {
        small_files::read(&self.folder, name)
    }

    pub(super) fn has(&self, name: &str) -> Result<bool> {
        Ok(small_files::open(&self.folder, name, OFlags::PATH)?.is_some())
    }

    pub(super) fn names(&self) -> Result<Vec<String>> {
        small_files::names(&self.folder)
    }

    pub(super) fn remove(&self, names: &[String]) -> Result<bool> {
        small_files::remove(&self.folder, names)
    }

    fn new_name(&self) -> String {
        self.next_name.fetch_add(1, Ordering::Relaxed).to_string()
    }
}

/// A file that is removed when it is dropped, unless it has been published.
pub(super) struct StagedFile {
    staging: Arc<Staging>,
    name: String,
    pub(super) file: File,
}

impl StagedFile {
    /// Gives the file a second name in the staging folder, unless it has that already.
    pub(super) fn link_as(&self, name: &str) -> Result<()> {
        let folder = &self.staging.folder;
        match linkat(folder, &self.name, folder, name, AtFlags::empty()) {
            Err(rustix::io::Errno::EXIST) => Ok(()),
            linked => linked.map_err(failed("cannot keep the upload for a resume")),
        }
    }

    /// Durably makes this file the entry `name` of `folder`.
    pub(super) fn publish(&self, folder: &File, name: &str) -> Result<()> {
        sync(&self.file)?;
        renameat(&self.staging.folder, &self.name, folder, name)
            .map_err(failed("cannot publish the file"))?;
        sync(folder)
    }
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        // Names are never reused, so a published file is simply not found. The next start removes
        // whatever is left.
        let _ = unlinkat(&self.staging.folder, &self.name, AtFlags::empty());
    }
}
