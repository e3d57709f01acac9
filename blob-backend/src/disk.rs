//! The calls that the store makes on a file system. Tests put a disk in its place that loses, tears
//! and reorders whatever was not synced.

use std::{
    collections::BTreeSet,
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, Write},
    ops::Range,
    os::fd::AsRawFd,
    os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use rustix::{
    buffer::spare_capacity,
    fs::{AtFlags, CWD, FallocateFlags, Mode, OFlags},
};

use crate::random::random_bytes;

/// Direct I/O needs memory, offsets and lengths at multiples of this.
pub(crate) const ALIGNMENT: usize = 4096;
/// Smaller files go through the page cache, where a read that follows soon finds them.
const DIRECT_WRITE_FROM: usize = 1 << 20;
/// For more files than this the whole file system is synced, which also waits for what other programs wrote.
const MAX_SINGLE_SYNCS: usize = 32;
/// As `statfs` names ext4, XFS, Btrfs, overlayfs and tmpfs.
const LOCAL_FILE_SYSTEMS: [u32; 5] = [0xEF53, 0x5846_5342, 0x9123_683E, 0x794C_7630, 0x0102_1994];

/// No change is durable until it is synced: a file's bytes by [`NewFile::sync`], and its name by
/// [`FileSystem::sync_dir`] of its folder.
pub(crate) trait FileSystem: Send + Sync {
    /// Makes a private file, which must not exist.
    fn create(&self, path: &Path, data: &[u8]) -> io::Result<Box<dyn NewFile>>;

    /// Makes a private file with no name yet, on the disk of `folder`, if the file system can.
    fn create_blank(&self, _folder: &Path) -> Option<BlankFile> {
        None
    }

    /// Makes a private folder, unless it exists.
    fn create_dir(&self, path: &Path) -> io::Result<()>;

    #[cfg_attr(test, track_caller)]
    fn sync_dir(&self, path: &Path) -> io::Result<()>;

    /// Syncs the bytes and the names of those `files` that exist. They lie below `root`, on one file system.
    #[cfg_attr(test, track_caller)]
    fn sync_files(&self, root: &Path, files: &[PathBuf]) -> io::Result<()>;

    /// Whether it is of a kind on which one call syncs any number of files. FUSE, for one, ignores that call.
    fn is_local(&self, path: &Path) -> bool;

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove(&self, path: &Path) -> io::Result<()>;

    /// `None` if nothing has that name.
    fn size(&self, path: &Path) -> io::Result<Option<u64>>;

    /// All of `range`, or `UnexpectedEof`.
    fn read(&self, path: &Path, range: Range<u32>, bypasses_cache: bool) -> io::Result<Bytes>;

    /// The names in a folder, with their sizes. A folder that does not exist has none.
    fn list(&self, path: &Path) -> io::Result<Vec<(String, u64)>>;

    /// `None` on a file system that reports no size.
    fn space(&self, path: &Path) -> io::Result<Option<DiskSpace>>;

    /// The bytes that a file takes or, if that is more, its length; 0 if there is none.
    fn footprint(&self, path: &Path) -> io::Result<u64>;

    /// Makes `path` a file that holds nothing of use, and takes `bytes` of the disk.
    fn reserve(&self, path: &Path, bytes: u64) -> io::Result<()>;
}

pub(crate) trait NewFile {
    #[cfg_attr(test, track_caller)]
    fn sync(self: Box<Self>) -> io::Result<()>;
}

/// Finding an inode is the slow part of making a file, and with this it can be done ahead.
pub(crate) struct BlankFile(File);

impl BlankFile {
    /// Gives it content and a name, and syncs neither. After an error there is no such name.
    pub(crate) fn fill(mut self, path: &Path, data: &[u8]) -> io::Result<()> {
        self.0.write_all(data)?;
        let own = format!("/proc/self/fd/{}", self.0.as_raw_fd());
        Ok(rustix::fs::linkat(CWD, own, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct DiskSpace {
    pub(crate) total: u64,
    pub(crate) free: u64,
}

/// Makes a private folder and its missing ancestors, and syncs the entries that name them.
pub(crate) fn create_dir_durably(disk: &dyn FileSystem, path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let Some(parent) = path.parent() else { return Ok(()) };
    if disk.size(parent)?.is_none() {
        create_dir_durably(disk, parent)?;
    }
    disk.create_dir(&path)?;
    disk.sync_dir(parent)
}

/// Gives `path` new content. After a crash it has the old or the new, and a draft may be left whose
/// name ends in `.draft`.
pub(crate) fn replace_durably(disk: &dyn FileSystem, path: &Path, data: &[u8]) -> io::Result<()> {
    let draft = path.with_added_extension(format!("{}.draft", hex::encode(random_bytes::<4>())));
    let write = || {
        disk.create(&draft, data)?.sync()?;
        disk.rename(&draft, path)
    };
    write().inspect_err(|_| drop(disk.remove(&draft)))?;
    disk.sync_dir(path.parent().unwrap_or(path))
}

/// The machine's own.
pub(crate) struct LocalDisk;

impl FileSystem for LocalDisk {
    fn create(&self, path: &Path, data: &[u8]) -> io::Result<Box<dyn NewFile>> {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        if data.len() >= DIRECT_WRITE_FROM && (data.as_ptr().addr() | data.len()).is_multiple_of(ALIGNMENT) {
            write_direct(&mut file, data)?;
        } else {
            file.write_all(data)?;
        }
        Ok(Box::new(file))
    }

    fn create_blank(&self, folder: &Path) -> Option<BlankFile> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        rustix::fs::open(folder, flags, Mode::RUSR | Mode::WUSR).ok().map(|file| BlankFile(file.into()))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    fn sync_files(&self, root: &Path, files: &[PathBuf]) -> io::Result<()> {
        if files.len() > MAX_SINGLE_SYNCS {
            return Ok(rustix::fs::syncfs(File::open(root)?)?);
        }
        let folders: BTreeSet<_> = files.iter().filter_map(|file| file.parent()).collect();
        for path in files.iter().map(PathBuf::as_path).chain(folders) {
            if_found(File::open(path))?.map_or(Ok(()), |file| file.sync_all())?;
        }
        Ok(())
    }

    fn is_local(&self, path: &Path) -> bool {
        rustix::fs::statfs(path).is_ok_and(|found| LOCAL_FILE_SYSTEMS.contains(&(found.f_type as u32)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn size(&self, path: &Path) -> io::Result<Option<u64>> {
        Ok(if_found(path.metadata())?.map(|found| found.len()))
    }

    fn read(&self, path: &Path, range: Range<u32>, bypasses_cache: bool) -> io::Result<Bytes> {
        let file = File::open(path)?;
        match bypasses_cache.then(|| read_direct(&file, &range)).transpose()?.flatten() {
            Some(data) => Ok(data),
            None => read_exactly(&file, range.start.into(), range.len()),
        }
    }

    fn list(&self, path: &Path) -> io::Result<Vec<(String, u64)>> {
        let mut names = Vec::new();
        for entry in if_found(fs::read_dir(path))?.into_iter().flatten() {
            let entry = entry?;
            names.extend(entry.file_name().into_string().ok().zip(self.size(&entry.path())?));
        }
        Ok(names)
    }

    fn space(&self, path: &Path) -> io::Result<Option<DiskSpace>> {
        let disk = rustix::fs::statvfs(path)?;
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
        Ok((disk.f_blocks > 0).then(|| DiskSpace { total: bytes(disk.f_blocks), free: bytes(disk.f_bavail) }))
    }

    fn footprint(&self, path: &Path) -> io::Result<u64> {
        Ok(if_found(path.metadata())?.map_or(0, |found| found.len().max(found.blocks() * 512)))
    }

    fn reserve(&self, path: &Path, bytes: u64) -> io::Result<()> {
        let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        // With no length, it costs nothing in a copy of the folder.
        if bytes == 0
            || rustix::fs::fallocate(&file, FallocateFlags::KEEP_SIZE, 0, bytes).is_ok()
                && self.footprint(path)? >= bytes
        {
            return Ok(());
        }
        // Some file systems cannot allocate, or only pretend to. They may compress, too.
        let mut noise =
            io::Read::take(blake3::Hasher::new().update(&random_bytes::<16>()).finalize_xof(), bytes);
        io::copy(&mut noise, &mut file).map(drop)
    }
}

impl NewFile for File {
    fn sync(self: Box<Self>) -> io::Result<()> {
        self.sync_data()
    }
}

/// Turns `NotFound` into `None`.
pub(crate) fn if_found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

pub(crate) fn read_exactly(file: &File, offset: u64, length: usize) -> io::Result<Bytes> {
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
    let (lead, start) = (range.start as usize % ALIGNMENT, range.start as usize / ALIGNMENT * ALIGNMENT);
    let length = (lead + range.len()).next_multiple_of(ALIGNMENT);
    let mut memory = vec![0; length + ALIGNMENT];
    let skip = memory.as_ptr().align_offset(ALIGNMENT);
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
