//! Packs as files in a folder.

use std::{
    collections::BTreeSet,
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, Write},
    ops::Range,
    os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use blobferry_dsi::{Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use rustix::{buffer::spare_capacity, fs::OFlags, io::Errno};

use super::{LABEL_FILE, PACK_ALIGNMENT, PackId, Provider, VisitPacks, recent::RecentReads};
use crate::disk_error;

/// Smaller packs go through the page cache, where a read that follows soon finds them.
const DIRECT_IO_FROM: usize = 1 << 20;
/// A read this long goes past the page cache unless it is a repeat: filling the cache takes more
/// CPU than the rest of a download.
const DIRECT_READ_FROM: usize = 256 << 10;
/// The reads that are remembered for that: about 64 GiB.
const REMEMBERED_READS: usize = 65_536;
/// Left free, so that the catalog can still record the deletions that make room.
const RESERVE_BYTES: u64 = 256 << 20;
const RESERVE_FRACTION: u64 = 32;

pub(crate) struct FolderProvider {
    root: PathBuf,
    /// The subfolder last seen to be durable.
    ready_folder: Mutex<Option<PathBuf>>,
    streamed: Mutex<RecentReads>,
}

impl FolderProvider {
    /// The folder is made when it is labelled.
    pub(crate) fn new(root: PathBuf) -> Self {
        Self {
            root,
            ready_folder: Mutex::new(None),
            streamed: Mutex::new(RecentReads::new(REMEMBERED_READS)),
        }
    }

    fn folder(&self, pack: PackId) -> PathBuf {
        self.root.join(pack.folder())
    }

    fn path(&self, pack: PackId) -> PathBuf {
        self.folder(pack).join(pack.file_name())
    }

    fn write_pack(&self, pack: PackId, data: &[u8]) -> io::Result<()> {
        if !self.root.join(LABEL_FILE).try_exists()? {
            return Err(io::Error::other("the folder has lost its label; is its disk mounted?"));
        }
        self.check_room(data.len() as u64)?;
        let folder = self.folder(pack);
        {
            let mut ready = self.ready_folder.lock();
            if ready.as_ref() != Some(&folder) {
                create_dir_durably(&folder)?;
                *ready = Some(folder.clone());
            }
        }
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(self.path(pack))?;
        if data.len() >= DIRECT_IO_FROM && (data.as_ptr().addr() | data.len()).is_multiple_of(PACK_ALIGNMENT)
        {
            write_direct(&mut file, data)?;
        } else {
            file.write_all(data)?;
        }
        file.sync_data()?;
        sync_dir(&folder)
    }

    fn packs_in(&self, folder: &Path) -> io::Result<Vec<(PackId, u32)>> {
        let mut packs = Vec::new();
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            let pack = path.file_name().and_then(|name| PackId::from_file_name(name.to_str()?));
            match (pack.filter(|pack| self.path(*pack) == path), path.metadata()) {
                (Some(pack), Ok(found)) => packs.push((pack, found.len().try_into().unwrap_or(u32::MAX))),
                (Some(_), Err(error)) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(packs)
    }

    fn check_room(&self, needed: u64) -> io::Result<()> {
        let disk = rustix::fs::statvfs(&self.root)?;
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
        let reserve = RESERVE_BYTES.min(bytes(disk.f_blocks) / RESERVE_FRACTION);
        // Some file systems report no size at all.
        if disk.f_blocks > 0 && bytes(disk.f_bavail) < needed + reserve {
            return Err(Errno::NOSPC.into());
        }
        Ok(())
    }
}

impl Provider for FolderProvider {
    fn put(&self, pack: PackId, data: Bytes) -> Result<()> {
        self.write_pack(pack, &data).map_err(|error| {
            *self.ready_folder.lock() = None;
            disk_error("cannot write a pack", &error)
        })
    }

    fn read(&self, pack: PackId, range: Range<u32>) -> Result<Bytes> {
        File::open(self.path(pack))
            .and_then(|file| {
                let is_new =
                    range.len() >= DIRECT_READ_FROM && self.streamed.lock().is_new(pack, range.start);
                match is_new.then(|| read_direct(&file, &range)).transpose()?.flatten() {
                    Some(data) => Ok(data),
                    None => read_exactly(&file, range.start.into(), range.len()),
                }
            })
            .map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => Error::new(ErrorKind::Damaged, format!("pack {pack} is missing")),
                io::ErrorKind::UnexpectedEof => {
                    Error::new(ErrorKind::Damaged, format!("pack {pack} is cut short"))
                }
                _ if is_bad_sector(&error) => {
                    Error::new(ErrorKind::Damaged, format!("pack {pack} cannot be read: {error}"))
                }
                _ => disk_error(&format!("cannot read pack {pack}"), &error),
            })
    }

    fn delete(&self, packs: &[PackId]) -> Result<()> {
        let removals = packs.iter().map(|&pack| fs::remove_file(self.path(pack)));
        let folders: BTreeSet<_> = packs.iter().map(|&pack| self.folder(pack)).collect();
        removals
            .chain(folders.iter().map(|folder| sync_dir(folder)))
            .filter_map(Result::err)
            .find(|error| error.kind() != io::ErrorKind::NotFound)
            .map_or(Ok(()), |error| Err(disk_error("cannot remove a pack", &error)))
    }

    fn list(&self, visit: &mut VisitPacks) -> Result<()> {
        let cannot_list = |error| disk_error("cannot list the packs", &error);
        if !self.root.try_exists().map_err(cannot_list)? {
            return Ok(());
        }
        for folder in fs::read_dir(&self.root).map_err(cannot_list)? {
            let folder = folder.map_err(cannot_list)?;
            if folder.file_name().to_str().is_some_and(|name| u64::from_str_radix(name, 16).is_ok()) {
                visit(&self.packs_in(&folder.path()).map_err(cannot_list)?)?;
            }
        }
        Ok(())
    }

    fn label(&self) -> Result<Option<String>> {
        match fs::read_to_string(self.root.join(LABEL_FILE)) {
            Ok(label) => Ok(Some(label)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(disk_error("cannot read the label of the packs", &error)),
        }
    }

    fn set_label(&self, label: &str) -> Result<()> {
        let path = self.root.join(LABEL_FILE);
        let draft = path.with_extension(hex::encode(crate::random::<4>()));
        create_dir_durably(&self.root)
            .and_then(|()| fs::write(&draft, label))
            .and_then(|()| File::open(&draft)?.sync_all())
            .and_then(|()| fs::rename(&draft, &path))
            .and_then(|()| sync_dir(&self.root))
            .map_err(|error| disk_error("cannot label the folder of packs", &error))
    }
}

/// What a disk, or a file system with checksums, answers for data that it has lost.
fn is_bad_sector(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN))
}

pub(super) fn read_exactly(file: &File, offset: u64, length: usize) -> io::Result<Bytes> {
    let mut data = Vec::with_capacity(length);
    while data.len() < length {
        let position = offset + data.len() as u64;
        if rustix::io::retry_on_intr(|| rustix::io::pread(file, spare_capacity(&mut data), position))? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    data.truncate(length);
    Ok(data.into())
}

/// `None` if the file system will not, or the file is too short.
fn read_direct(file: &File, range: &Range<u32>) -> io::Result<Option<Bytes>> {
    if rustix::fs::fcntl_setfl(file, OFlags::DIRECT).is_err() {
        return Ok(None);
    }
    let (lead, start) =
        (range.start as usize % PACK_ALIGNMENT, range.start as usize / PACK_ALIGNMENT * PACK_ALIGNMENT);
    let length = (lead + range.len()).next_multiple_of(PACK_ALIGNMENT);
    let mut memory = vec![0; length + PACK_ALIGNMENT];
    let skip = memory.as_ptr().align_offset(PACK_ALIGNMENT);
    match file.read_at(&mut memory[skip..skip + length], start as u64) {
        Ok(count) if count >= lead + range.len() => {
            Ok(Some(Bytes::from(memory).slice(skip + lead..).slice(..range.len())))
        }
        _ => Ok(rustix::fs::fcntl_setfl(file, OFlags::empty()).map(|()| None)?),
    }
}

/// Writes past the page cache, or through it where the file system has no direct I/O.
fn write_direct(file: &mut File, data: &[u8]) -> io::Result<()> {
    let mut written = 0;
    if rustix::fs::fcntl_setfl(&file, OFlags::DIRECT).is_ok() {
        written = match file.write(data) {
            Ok(count) => count,
            Err(error)
                if matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Interrupted) =>
            {
                0
            }
            Err(error) => return Err(error),
        };
        rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
    }
    file.write_all(&data[written..])
}

/// Makes a private folder and its missing ancestors, and syncs the entries that name them.
pub(crate) fn create_dir_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let Some(parent) = path.parent() else { return Ok(()) };
    if !parent.exists() {
        create_dir_durably(parent)?;
    }
    DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
    sync_dir(parent)
}

pub(crate) fn sync_dir(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
