//! The kernel's requests. Each becomes a task, so that a slow one holds up no other.

use std::{
    collections::HashMap,
    ffi::OsStr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    LockOwner, OpenAccMode, OpenFlags, Owner, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use parking_lot::Mutex;
use rustix::{fs::FallocateFlags, process};
use tokio::{runtime::Handle, sync::Semaphore};
use tokio_util::sync::DropGuard;

use super::{
    errors::data_errno,
    image::Image,
    inodes::Inodes,
    tree::{Access, Tree},
};

const MAX_IN_FLIGHT: usize = 128;
/// In a listing, for a name that may have no number yet.
const UNKNOWN_INODE: INodeNo = INodeNo(0xffff_ffff);
const SEEK_DATA: i32 = 3;
const SEEK_HOLE: i32 = 4;

pub(super) struct Operations {
    shared: Arc<Shared>,
    runtime: Handle,
    in_flight: Arc<Semaphore>,
    /// Tells the mount that the kernel has let go.
    _ended: DropGuard,
}

struct Shared {
    tree: Arc<Tree>,
    inodes: Mutex<Inodes>,
    /// What each open folder held when it was opened.
    listings: Mutex<HashMap<u64, Vec<(String, bool)>>>,
    next_listing: AtomicU64,
}

/// Evaluates `$work` in a task, then answers with its error, or through `$answer` with its value.
macro_rules! serve {
    ($self:ident, $reply:ident, |$fs:ident| $work:expr, |$value:pat_param| $answer:expr) => {{
        let $fs = $self.shared.clone();
        let turn = $self.runtime.block_on($self.in_flight.clone().acquire_owned());
        $self.runtime.spawn(async move {
            let outcome: Result<_, Errno> = async { $work }.await;
            match outcome {
                Ok($value) => $answer,
                Err(errno) => $reply.error(errno),
            }
            drop(turn);
        });
    }};
}

impl Operations {
    pub(super) fn new(tree: Arc<Tree>, ended: DropGuard) -> Self {
        let inodes = Mutex::new(Inodes::new());
        let shared = Arc::new(Shared { tree, inodes, listings: Mutex::default(), next_listing: 0.into() });
        let in_flight = Arc::new(Semaphore::new(MAX_IN_FLIGHT));
        Self { shared, runtime: Handle::current(), in_flight, _ended: ended }
    }
}

impl Shared {
    fn path(&self, inode: INodeNo) -> Result<String, Errno> {
        self.inodes.lock().path(inode)
    }

    fn child(&self, parent: INodeNo, name: &OsStr) -> Result<String, Errno> {
        let name = name.to_str().filter(|name| !name.contains(['\r', '\n'])).ok_or(Errno::EINVAL)?;
        let parent = self.path(parent)?;
        Ok(if parent.is_empty() { name.to_owned() } else { format!("{parent}/{name}") })
    }

    async fn image(&self, inode: INodeNo) -> Result<Arc<Image>, Errno> {
        self.tree.current(&self.path(inode)?).await?.ok_or(Errno::EBADF)
    }

    async fn attributes(&self, path: &str, ino: INodeNo) -> Result<FileAttr, Errno> {
        let facts = self.tree.facts(path).await?;
        let (kind, perm) =
            if facts.is_folder { (FileType::Directory, 0o555) } else { (FileType::RegularFile, 0o444) };
        Ok(FileAttr {
            ino,
            size: facts.size,
            blocks: facts.size.div_ceil(512),
            atime: facts.modified,
            mtime: facts.modified,
            ctime: facts.modified,
            crtime: facts.modified,
            kind,
            perm: if facts.is_writable { perm | 0o200 } else { perm },
            nlink: 1,
            uid: process::geteuid().as_raw(),
            gid: process::getegid().as_raw(),
            rdev: 0,
            blksize: 128 << 10,
            flags: 0,
        })
    }

    async fn entry(&self, path: &str) -> Result<FileAttr, Errno> {
        let attributes = self.attributes(path, UNKNOWN_INODE).await?;
        Ok(FileAttr { ino: self.inodes.lock().look_up(path), ..attributes })
    }

    async fn truncate(&self, inode: INodeNo, size: u64) -> Result<(), Errno> {
        let path = self.path(inode)?;
        self.tree.open(&path, Access::Write).await?;
        let resized = async { self.image(inode).await?.set_len(size).await }.await;
        resized.and(self.tree.release(&path).await.map_err(data_errno))
    }

    async fn allocate(&self, inode: INodeNo, offset: u64, length: u64, mode: i32) -> Result<(), Errno> {
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(zeroing | FallocateFlags::KEEP_SIZE).contains(mode) {
            return Err(Errno::EOPNOTSUPP);
        }
        let image = self.image(inode).await?;
        if !mode.contains(FallocateFlags::KEEP_SIZE) {
            image.grow(offset, length).await?;
        }
        if mode.intersects(zeroing) { image.zero(offset, length).await } else { Ok(()) }
    }
}

/// How long the kernel may trust attributes. A file's size never is: an open may bring a new version.
fn lifetime(attributes: &FileAttr) -> Duration {
    Duration::from_secs((attributes.kind == FileType::Directory).into())
}

impl Filesystem for Operations {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let path = self.shared.child(parent, name);
        serve!(self, reply, |fs| fs.entry(&path?).await, |found| {
            reply.entry(&lifetime(&found), &found, Generation(0))
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.shared.inodes.lock().forget(inode, lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        serve!(self, reply, |fs| fs.attributes(&fs.path(inode)?, inode).await, |found| {
            reply.attr(&lifetime(&found), &found)
        });
    }

    /// Only the size can change. The rest is accepted and ignored, so that `cp -p` and libvirt work.
    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        _mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        size: Option<u64>,
        _atime: Option<TimeOrNow>,
        _mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        serve!(
            self,
            reply,
            |fs| {
                if let Some(size) = size {
                    fs.truncate(inode, size).await?;
                }
                fs.attributes(&fs.path(inode)?, inode).await
            },
            |found| reply.attr(&lifetime(&found), &found)
        );
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, _: Owner, reply: ReplyEntry) {
        let path = self.shared.child(parent, name);
        serve!(
            self,
            reply,
            |fs| {
                let path = path?;
                fs.tree.make_folder(&path).await?;
                fs.entry(&path).await
            },
            |made| reply.entry(&lifetime(&made), &made, Generation(0))
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let path = self.shared.child(parent, name);
        serve!(
            self,
            reply,
            |fs| {
                let path = path?;
                fs.tree.remove_file(&path).await.map(|()| fs.inodes.lock().unlink(&path))
            },
            |()| reply.ok()
        );
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let path = self.shared.child(parent, name);
        serve!(
            self,
            reply,
            |fs| {
                let path = path?;
                fs.tree.remove_folder(&path).await.map(|()| fs.inodes.lock().unlink(&path))
            },
            |()| reply.ok()
        );
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let access = if flags.acc_mode() == OpenAccMode::O_RDONLY { Access::Read } else { Access::Write };
        serve!(self, reply, |fs| fs.tree.open(&fs.path(inode)?, access).await, |()| {
            reply.opened(FileHandle(0), FopenFlags::empty())
        });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _mode: u32,
        _umask: u32,
        _flags: i32,
        _kill_suid_gid: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let path = self.shared.child(parent, name);
        serve!(
            self,
            reply,
            |fs| {
                let path = path?;
                fs.tree.open(&path, Access::Create).await?;
                fs.entry(&path).await
            },
            |made| reply.created(&lifetime(&made), &made, Generation(0), FileHandle(0), FopenFlags::empty())
        );
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        serve!(self, reply, |fs| fs.image(inode).await?.read(offset, length).await, |data| reply.data(&data));
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (length, data) = (data.len() as u32, Bytes::copy_from_slice(data));
        serve!(self, reply, |fs| fs.image(inode).await?.write(offset, data).await, |()| reply
            .written(length));
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        serve!(self, reply, |fs| fs.image(inode).await?.mirror.flush().await.map_err(data_errno), |()| reply
            .ok());
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        let path = self.shared.path(inode);
        serve!(self, reply, |fs| fs.tree.release(&path?).await.map_err(data_errno), |()| reply.ok());
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        serve!(self, reply, |fs| fs.allocate(inode, offset, length, mode).await, |()| reply.ok());
    }

    fn lseek(&self, _: &Request, inode: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        if !matches!(whence, SEEK_DATA | SEEK_HOLE) {
            return reply.error(Errno::EINVAL);
        }
        // A negative offset becomes one past the end, which has the same error.
        serve!(
            self,
            reply,
            |fs| fs.image(inode).await?.seek(offset as u64, whence == SEEK_HOLE).await,
            |found| { reply.offset(found as i64) }
        );
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        serve!(
            self,
            reply,
            |fs| {
                let mut names = vec![(".".to_owned(), true), ("..".to_owned(), true)];
                names.extend(fs.tree.list(&fs.path(inode)?).await?);
                let handle = fs.next_listing.fetch_add(1, Ordering::Relaxed);
                fs.listings.lock().insert(handle, names);
                Ok(FileHandle(handle))
            },
            |handle| reply.opened(handle, FopenFlags::empty())
        );
    }

    fn readdir(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let listings = self.shared.listings.lock();
        let Some(names) = listings.get(&handle.0) else { return reply.error(Errno::EBADF) };
        for (index, (name, is_folder)) in names.iter().enumerate().skip(offset as usize) {
            let kind = if *is_folder { FileType::Directory } else { FileType::RegularFile };
            if reply.add(UNKNOWN_INODE, index as u64 + 1, kind, name) {
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.shared.listings.lock().remove(&handle.0);
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        match self.shared.tree.states.as_ref().and_then(|states| states.space()) {
            Some(disk) => {
                let unit = disk.f_frsize as u32;
                reply.statfs(
                    disk.f_blocks,
                    disk.f_bfree,
                    disk.f_bavail,
                    disk.f_files,
                    disk.f_ffree,
                    unit,
                    255,
                    unit,
                );
            }
            None => reply.statfs(0, 0, 0, 0, 0, 4096, 255, 4096),
        }
    }
}
