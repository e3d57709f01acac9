//! A hidden file beside a destination, which takes its place once it is whole. All calls block.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::Access;
use tempfile::{NamedTempFile, TempPath};

use super::{BLOCK, access, next_extent, require_regular, writer};

const PREFIX: &str = ".blobferry-";

/// What a download does to a symbolic link at its destination.
#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Links {
    /// Writes through it, as `cp` does: the user named it.
    Follow,
    /// Replaces it: a server named it.
    Replace,
}

impl Links {
    /// The absolute name that a download to `path` gets.
    pub(super) fn resolve(self, path: &Path) -> io::Result<PathBuf> {
        // Unlike `canonicalize`, `metadata` obeys the kernel's rule on others' links in shared folders.
        match (self == Self::Follow).then(|| fs::metadata(path).and_then(|_| fs::canonicalize(path))) {
            Some(Ok(target)) => Ok(target),
            Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => Err(error),
            Some(Err(error)) if path.is_symlink() => {
                Err(io::Error::new(error.kind(), "it is a link to nothing; name its target, or remove it"))
            }
            _ => std::path::absolute(path),
        }
    }
}

/// Dropping it removes the hidden file, unless that is kept.
pub(super) struct Staged {
    temporary: TempPath,
    destination: PathBuf,
    pub(super) file: Arc<File>,
}

impl Staged {
    /// `mode` is for a destination that does not exist yet; the umask applies.
    pub(super) fn create(destination: &Path, mode: u32) -> io::Result<Self> {
        let old = fs::symlink_metadata(destination).ok().filter(|old| !old.is_symlink());
        old.as_ref().map_or(Ok(()), require_regular)?;
        // Refuse now what `publish` would refuse after the whole transfer.
        if old.is_some()
            && let Err(denied) = rustix::fs::access(destination, Access::WRITE_OK)
            && access::copy(destination, hidden_beside(destination, 0o600)?.as_file()).is_err()
        {
            let why = "you may neither write to it, nor give a new file its owner and permissions";
            return Err(io::Error::new(io::Error::from(denied).kind(), format!("{why}; remove it first")));
        }
        let (file, temporary) =
            hidden_beside(destination, if old.is_some() { 0o600 } else { mode })?.into_parts();
        // Where there are no locks, `adopt` fails too.
        let _ = file.try_lock();
        Ok(Self { temporary, destination: destination.into(), file: file.into() })
    }

    /// Takes over the hidden file `name` of an earlier download, unless that still runs.
    pub(super) fn adopt(destination: &Path, name: &str) -> io::Result<Self> {
        let part = folder_of(destination).join(name);
        let found = fs::symlink_metadata(&part)?;
        let is_ours = found.is_file() && found.uid() == rustix::process::geteuid().as_raw();
        if !is_ours || !name.starts_with(PREFIX) || name.contains('/') {
            return Err(io::Error::other("not an unfinished download"));
        }
        let file = File::options().read(true).write(true).open(&part)?;
        file.try_lock()?;
        let temporary = TempPath::try_from_path(part)?;
        Ok(Self { temporary, destination: destination.into(), file: file.into() })
    }

    pub(super) fn path(&self) -> &Path {
        &self.temporary
    }

    pub(super) fn set_kept(&mut self, is_kept: bool) {
        self.temporary.disable_cleanup(is_kept);
    }

    /// Makes the content that of the destination, durably. A rename does so at one stroke. Where that
    /// would change who may open the file, or the file is a mount point, it is overwritten instead.
    pub(super) fn publish(self) -> io::Result<()> {
        let is_replacing = fs::symlink_metadata(&self.destination).is_ok_and(|old| old.is_file());
        if is_replacing && access::copy(&self.destination, &self.file).is_err() {
            return self.overwrite(None);
        }
        self.replace()
    }

    /// Like `publish`, but takes over nothing of who may open the old file, unless that is a mount point.
    pub(super) fn replace(mut self) -> io::Result<()> {
        self.file.sync_all()?;
        match fs::rename(&self.temporary, &self.destination) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => self.overwrite(None),
            Err(error) => Err(error),
            Ok(()) => {
                self.set_kept(true);
                File::open(folder_of(&self.destination))?.sync_all()
            }
        }
    }

    /// Writes the content into the destination: from `offset` on, or else as all that it holds.
    pub(super) fn overwrite(mut self, offset: Option<u64>) -> io::Result<()> {
        let target = File::options().write(true).create(true).truncate(false).open(&self.destination)?;
        self.file.sync_all()?;
        self.set_kept(true);
        self.copy_into(&target, offset).map_err(|error| {
            let whole = self.temporary.display();
            io::Error::new(
                error.kind(),
                format!("{error}; it is partly overwritten, the download is {whole}"),
            )
        })?;
        self.set_kept(false);
        File::open(folder_of(&self.destination))?.sync_all()
    }

    fn copy_into(&self, target: &File, offset: Option<u64>) -> io::Result<()> {
        let (start, length) = (offset.unwrap_or(0), self.file.metadata()?.len());
        let kept = if offset.is_some() { target.metadata()?.len() } else { 0 };
        target.set_len(kept)?;
        target.set_len(kept.max(start + length))?;
        let (mut done, mut buffer) = (0, vec![0; BLOCK as usize]);
        while done < length {
            let data = next_extent(&self.file, done..length).unwrap_or(length..length);
            writer::zero(target, start + done..kept.min(start + data.start))?;
            for place in data.clone().step_by(BLOCK as usize) {
                let block = &mut buffer[..BLOCK.min(data.end - place) as usize];
                self.file.read_exact_at(block, place)?;
                target.write_all_at(block, start + place)?;
            }
            done = data.end;
        }
        target.sync_all()
    }
}

fn hidden_beside(destination: &Path, mode: u32) -> io::Result<NamedTempFile> {
    (tempfile::Builder::new().prefix(PREFIX).suffix(".part"))
        .permissions(Permissions::from_mode(mode))
        .tempfile_in(folder_of(destination))
        .map_err(|error| match error.kind() {
            kind @ (io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem) => io::Error::new(
                kind,
                format!("a download goes to a new hidden file first, and its folder takes none: {kind}"),
            ),
            kind @ io::ErrorKind::NotFound => io::Error::new(kind, "no such folder; make it first"),
            _ => error,
        })
}

fn folder_of(absolute: &Path) -> &Path {
    absolute.parent().unwrap_or(absolute)
}
