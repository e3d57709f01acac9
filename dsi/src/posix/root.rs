//! Turns store paths into descriptors. The kernel confines each lookup, so no race can widen it.

use std::{
    fs::{self, File},
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::MetadataExt,
    },
    path::Path,
};

use rustix::{
    fs::{Mode, OFlags, ResolveFlags, mkdirat, openat2, readlinkat},
    io::Errno,
};

use super::blocking::failed;
use crate::{
    Error, ErrorKind, FileKind, Metadata, Result, StorePath, User,
    layout::{self, HOMES, PUBLIC, SYSTEM_OWNER},
};

pub(super) const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY);
pub(super) const FOLDER_MODE: Mode = Mode::from_raw_mode(0o755);
/// The kernel gives up on a link with `..` in it whenever a rename happens at the same time.
const LOOKUP_ATTEMPTS: usize = 64;

/// The folder of the host that holds the store.
pub(super) struct Root(File);

impl Root {
    pub(super) fn open(folder: &Path) -> Result<Self> {
        fs::create_dir_all(folder).map_err(failed("cannot make the folder"))?;
        let root = Self(File::open(folder).map_err(failed("cannot open the folder"))?);
        root.ensure_top_folder(HOMES, FOLDER_MODE)?;
        root.ensure_top_folder(PUBLIC, FOLDER_MODE)?;
        Ok(root)
    }

    /// Opens `ROOT/name`, making it first if need be.
    pub(super) fn ensure_top_folder(&self, name: &str, mode: Mode) -> Result<File> {
        ensure_folder(&self.0, name, mode)
    }

    pub(super) fn ensure_home(&self, user: &str) -> Result<()> {
        let homes = open_beneath(&self.0, HOMES, FOLDER, ResolveFlags::NO_SYMLINKS)?;
        ensure_folder(&homes.into(), user, Mode::RWXU).map(drop)
    }

    /// Opens `path` without leaving the home or the `/public` in which it lies.
    pub(super) fn lookup(&self, path: &StorePath, flags: OFlags) -> Result<File> {
        let names: Vec<_> = path.names().collect();
        let (area, inside) = match names[..] {
            [] => (&["."][..], &[][..]),
            [HOMES] | [PUBLIC, ..] => names.split_at(1),
            [HOMES, ..] => names.split_at(2),
            _ => return Err(ErrorKind::NotFound.into()),
        };
        let open_area = |flags| open_beneath(&self.0, &area.join("/"), flags, ResolveFlags::NO_SYMLINKS);
        let opened = if inside.is_empty() {
            open_area(flags)
        } else {
            open_beneath(open_area(OFlags::PATH)?, &inside.join("/"), flags, ResolveFlags::NO_MAGICLINKS)
        };
        opened.map(File::from)
    }

    /// Opens the folder that holds `path`, and gives the name of the entry in it.
    pub(super) fn parent<'a>(&self, path: &'a StorePath) -> Result<(File, &'a str)> {
        let (parent, name) = path.parent().zip(path.name()).ok_or(ErrorKind::PermissionDenied)?;
        Ok((self.lookup(&parent, FOLDER)?, name))
    }

    pub(super) fn stat(&self, user: &User, path: &StorePath) -> Result<Metadata> {
        describe(&self.lookup(path, OFlags::PATH)?, user, path)
    }

    /// Like `stat`, and tells a link from its target.
    pub(super) fn stat_entry(&self, user: &User, path: &StorePath) -> Result<Metadata> {
        let mut metadata = self.stat(user, path)?;
        if layout::is_changeable(path) {
            let (folder, name) = self.parent(path)?;
            metadata.link = match readlinkat(&folder, name, Vec::new()) {
                Err(Errno::INVAL) => None,
                link => Some(link.map_err(failed("cannot stat"))?.to_string_lossy().into_owned()),
            };
        }
        Ok(metadata)
    }

    /// Opens a file or folder for reading.
    pub(super) fn open_entry(&self, user: &User, path: &StorePath) -> Result<(File, Metadata)> {
        // Merely opening a device can set it off, so look first.
        self.stat(user, path)?;
        let file = self.lookup(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY)?;
        let metadata = describe(&file, user, path)?;
        Ok((file, metadata))
    }

    pub(super) fn sync_all(&self) -> Result<()> {
        rustix::fs::syncfs(&self.0).map_err(failed("cannot sync"))
    }
}

pub(super) fn sync(file: &File) -> Result<()> {
    file.sync_all().map_err(failed("cannot sync"))
}

/// Turns `NotFound` into `None`.
pub(super) fn if_present<T>(found: Result<T>) -> Result<Option<T>> {
    match found {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Describes the open `file`, which `user` reached as `path`. Refuses special files.
pub(super) fn describe(file: &File, user: &User, path: &StorePath) -> Result<Metadata> {
    let found = file.metadata().map_err(failed("cannot stat"))?;
    let (kind, size) = if found.is_file() {
        (FileKind::File, found.len())
    } else if found.is_dir() {
        (FileKind::Directory, 0)
    } else {
        return Err(Error::new(ErrorKind::PermissionDenied, "devices, pipes and sockets are not served"));
    };
    Ok(Metadata {
        size,
        modified: found.modified().map_err(failed("cannot stat"))?,
        mode: found.mode() & 0o777,
        owner: layout::home_owner(path).unwrap_or(SYSTEM_OWNER).to_owned(),
        writable: layout::is_writable(user, path),
        ..Metadata::new(kind, format!("{:x}-{:x}", found.dev(), found.ino()))
    })
}

fn ensure_folder(parent: &File, name: &str, mode: Mode) -> Result<File> {
    match mkdirat(parent, name, mode) {
        Ok(()) => sync(parent)?,
        Err(Errno::EXIST) => {}
        Err(errno) => return Err(Error::io(&format!("cannot make the folder {name}"), &errno.into())),
    }
    open_beneath(parent, name, FOLDER, ResolveFlags::NO_SYMLINKS).map(File::from)
}

fn open_beneath(folder: impl AsFd, path: &str, flags: OFlags, resolve: ResolveFlags) -> Result<OwnedFd> {
    let open =
        || openat2(&folder, path, flags | OFlags::CLOEXEC, Mode::empty(), resolve | ResolveFlags::BENEATH);
    let settled = (0..LOOKUP_ATTEMPTS).map(|_| open()).find(|opened| !matches!(opened, Err(Errno::AGAIN)));
    settled.unwrap_or(Err(Errno::AGAIN)).map_err(|errno| match errno {
        Errno::XDEV | Errno::LOOP => Error::new(
            ErrorKind::PermissionDenied,
            "a symbolic link on the way loops, or leads out of its home or of /public",
        ),
        Errno::NOSYS => Error::new(
            ErrorKind::Unsupported,
            "openat2 is not available; it needs Linux 5.6, and a service without RestrictSUIDSGID=",
        ),
        Errno::NOENT => ErrorKind::NotFound.into(),
        Errno::NOTDIR => ErrorKind::NotADirectory.into(),
        _ => Error::io("cannot open", &errno.into()),
    })
}
