//! Packs and the journal as files in a folder.

use std::{
    collections::BTreeSet,
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use blobferry_dsi::{Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::{
    interface::{
        JOURNAL_FOLDER, JournalFolder, LABEL_FILE, Leftover, MAX_LABEL, MAX_OBJECT, Priority, Provider,
        VisitPacks,
    },
    pack_id::PackId,
    recent::RecentReads,
    reserve::Reserve,
};
use crate::{
    disk::{BlankFile, FileSystem, create_dir_durably, if_found, replace_durably},
    errors::disk_error,
};

/// A read this long goes past the page cache unless it is a repeat: filling the cache takes more
/// CPU than the rest of a download.
const DIRECT_READ_FROM: usize = 256 << 10;
/// The reads that are remembered for that: about 64 GiB.
const REMEMBERED_READS: usize = 65_536;
const REMEMBERED_FOLDERS: usize = 64;

pub(crate) struct FolderProvider {
    disk: Arc<dyn FileSystem>,
    root: PathBuf,
    reserve: Reserve,
    /// Subfolders that were seen to be durable.
    ready_folders: Mutex<BTreeSet<PathBuf>>,
    streamed: Mutex<RecentReads>,
    /// For the next pack that is written with no sync.
    blank_file: Mutex<Option<BlankFile>>,
}

impl FolderProvider {
    /// The folder is made when it is labelled.
    pub(crate) fn new(disk: Arc<dyn FileSystem>, root: PathBuf, pack_size: usize) -> Self {
        Self {
            reserve: Reserve::new(disk.clone(), root.clone(), pack_size as u64),
            disk,
            root,
            ready_folders: Mutex::default(),
            blank_file: Mutex::default(),
            streamed: Mutex::new(RecentReads::new(REMEMBERED_READS)),
        }
    }

    fn path(&self, pack: PackId) -> PathBuf {
        self.root.join(pack.folder()).join(pack.file_name())
    }

    fn journal_folder(&self, folder: JournalFolder) -> PathBuf {
        self.root.join(JOURNAL_FOLDER).join(folder.name())
    }

    /// Runs `write`, which adds `length` bytes to `folder`, if there is room for its `priority`.
    fn write_in(
        &self,
        folder: &Path,
        length: usize,
        priority: Priority,
        write: impl Fn() -> io::Result<()>,
    ) -> io::Result<()> {
        if self.disk.size(&self.root.join(LABEL_FILE))?.is_none() {
            return Err(io::Error::other("the folder has lost its label; is its disk mounted?"));
        }
        let attempt =
            || self.prepare(folder).and_then(|()| write()).inspect_err(|_| self.ready_folders.lock().clear());
        // Someone may have removed the journal, or a folder of packs that was empty.
        self.reserve.spend(length as u64, priority, || if_found(attempt())?.map_or_else(attempt, Ok))
    }

    fn prepare(&self, folder: &Path) -> io::Result<()> {
        let mut ready = self.ready_folders.lock();
        if ready.contains(folder) {
            return Ok(());
        }
        // One that exists may be the work of a process that died before it synced it.
        let levels: Vec<_> = folder.ancestors().take_while(|level| *level != self.root).collect();
        levels.into_iter().rev().try_for_each(|level| create_dir_durably(&*self.disk, level))?;
        if ready.len() >= REMEMBERED_FOLDERS {
            ready.clear();
        }
        ready.insert(folder.to_owned());
        Ok(())
    }

    /// Goes on past a file that cannot be removed, and returns the first error.
    fn remove_all(&self, paths: Vec<PathBuf>) -> io::Result<()> {
        let (mut folders, mut outcome) = (BTreeSet::new(), Ok(()));
        for path in &paths {
            outcome = outcome.and(if_found(self.disk.remove(path)).map(drop));
            folders.extend(path.parent());
        }
        for folder in folders {
            outcome = outcome.and(if_found(self.disk.sync_dir(folder)).map(drop));
        }
        outcome
    }

    /// At most `limit` bytes of a file.
    fn read_file(&self, path: &Path, limit: u32) -> io::Result<Bytes> {
        let size = self.disk.size(path)?.ok_or(io::ErrorKind::NotFound)?;
        self.disk.read(path, 0..size.min(limit.into()) as u32, false)
    }
}

impl Provider for FolderProvider {
    fn put(&self, pack: PackId, data: Bytes, priority: Priority) -> Result<()> {
        let folder = self.root.join(pack.folder());
        let write = || {
            self.disk.create(&self.path(pack), &data)?.sync()?;
            self.disk.sync_dir(&folder)
        };
        self.write_in(&folder, data.len(), priority, write)
            .map_err(|error| disk_error("cannot write a pack", &error))
    }

    fn can_defer_syncs(&self) -> bool {
        self.disk.is_local(&self.root)
    }

    fn put_unsynced(&self, pack: PackId, data: &Bytes, priority: Priority) -> Result<()> {
        let path = self.path(pack);
        let write = || {
            let blank = self.blank_file.lock().take();
            match blank.map(|blank| blank.fill(&path, data)) {
                Some(Ok(())) => Ok(()),
                _ => self.disk.create(&path, data).map(drop),
            }
        };
        self.write_in(&self.root.join(pack.folder()), data.len(), priority, write)
            .map_err(|error| disk_error("cannot write a pack", &error))
    }

    fn prepare_put(&self) {
        let mut blank = self.blank_file.lock();
        *blank = blank.take().or_else(|| self.disk.create_blank(&self.root));
    }

    fn sync_packs(&self, packs: &[PackId]) -> Result<()> {
        // An open file would keep an idle disk from being unmounted.
        self.blank_file.lock().take();
        let paths: Vec<_> = packs.iter().map(|&pack| self.path(pack)).collect();
        self.disk.sync_files(&self.root, &paths).map_err(|error| disk_error("cannot sync the packs", &error))
    }

    fn restore_pack(&self, pack: PackId, data: &[u8]) -> Result<()> {
        let path = self.path(pack);
        // The page cache proves nothing: it keeps what a failed write has left off the disk.
        if self.disk.read(&path, 0..data.len() as u32, true).is_ok_and(|found| found == data) {
            return Ok(());
        }
        let write = || replace_durably(&*self.disk, &path, data);
        self.write_in(&self.root.join(pack.folder()), data.len(), Priority::Segment, write)
            .map_err(|error| disk_error("cannot write a pack", &error))
    }

    fn read(&self, pack: PackId, range: Range<u32>) -> Result<Bytes> {
        let is_new = range.len() >= DIRECT_READ_FROM && self.streamed.lock().is_new(pack, range.start);
        self.disk
            .read(&self.path(pack), range, is_new)
            .map_err(|error| unreadable(&format!("pack {pack}"), &error))
    }

    fn delete(&self, packs: &[PackId]) -> Result<Vec<(PackId, Leftover)>> {
        self.remove_all(packs.iter().map(|&pack| self.path(pack)).collect())
            .map(|()| Vec::new())
            .map_err(|error| disk_error("cannot remove a pack", &error))
    }

    fn list(&self, visit: &mut VisitPacks) -> Result<()> {
        let list = |folder: &Path| {
            self.disk.list(folder).map_err(|error| disk_error("cannot list the packs", &error))
        };
        for (folder, _) in list(&self.root)?.iter().filter(|(name, _)| u64::from_str_radix(name, 16).is_ok())
        {
            let packs = list(&self.root.join(folder))?.into_iter().filter_map(|(name, size)| {
                let pack = PackId::from_file_name(&name)?;
                (pack.folder() == *folder && pack.file_name() == name)
                    .then(|| (pack, size.try_into().unwrap_or(u32::MAX)))
            });
            visit(&packs.collect::<Vec<_>>())?;
        }
        Ok(())
    }

    fn label(&self) -> Result<Option<String>> {
        let label = if_found(self.read_file(&self.root.join(LABEL_FILE), MAX_LABEL))
            .map_err(|error| disk_error("cannot read the label of the packs", &error))?;
        Ok(label.map(|label| String::from_utf8_lossy(&label).into()))
    }

    fn set_label(&self, label: &str) -> Result<()> {
        let write = || replace_durably(&*self.disk, &self.root.join(LABEL_FILE), label.as_bytes());
        create_dir_durably(&*self.disk, &self.root)
            .and_then(|()| self.reserve.spend(label.len() as u64, Priority::Segment, write))
            .map_err(|error| disk_error("cannot label the folder of packs", &error))
    }

    fn put_object(&self, folder: JournalFolder, name: &str, data: Bytes) -> Result<()> {
        let priority =
            if folder == JournalFolder::Checkpoints { Priority::Checkpoint } else { Priority::Segment };
        let folder = self.journal_folder(folder);
        self.write_in(&folder, data.len(), priority, || {
            replace_durably(&*self.disk, &folder.join(name), &data)
        })
        .map_err(|error| disk_error("cannot write the journal", &error))
    }

    fn get_object(&self, folder: JournalFolder, name: &str) -> Result<Bytes> {
        self.read_file(&self.journal_folder(folder).join(name), MAX_OBJECT)
            .map_err(|error| unreadable(name, &error))
    }

    fn list_objects(&self, folder: JournalFolder) -> Result<Vec<(String, u64)>> {
        self.disk
            .list(&self.journal_folder(folder))
            .map_err(|error| disk_error("cannot list the journal", &error))
    }

    fn delete_objects(&self, folder: JournalFolder, names: &[String]) -> Result<()> {
        self.remove_all(names.iter().map(|name| self.journal_folder(folder).join(name)).collect())
            .map_err(|error| disk_error("cannot remove a part of the journal", &error))
    }

    fn room(&self) -> Option<u64> {
        self.reserve.refill().ok().flatten()
    }
}

fn unreadable(what: &str, error: &io::Error) -> Error {
    let damaged = |how: &str| Error::new(ErrorKind::Damaged, format!("{what} {how}"));
    match error.kind() {
        io::ErrorKind::NotFound => damaged("is missing"),
        io::ErrorKind::UnexpectedEof => damaged("is cut short"),
        _ if is_bad_sector(error) => damaged(&format!("cannot be read: {error}")),
        _ => disk_error(&format!("cannot read {what}"), error),
    }
}

/// What a disk, or a file system with checksums, answers for data that it has lost.
fn is_bad_sector(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN))
}
