//! A local destination that is written from start to end.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use blobferry_ftp_proto::data::Sink;
use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::process::{PidfdFlags, PidfdGetfdFlags, getpid, pidfd_getfd, pidfd_open};

use super::staged::Staged;
use super::{Links, blocking};
use crate::descriptor::descriptor;
use crate::{Error, Place, Result};

/// How long a named pipe may be without a reader.
const READER_WAIT: Duration = Duration::from_secs(2);

/// A [stream](is_stream), which gets the bytes as they come, or a file, which appears only when whole.
pub(crate) struct Output {
    name: PathBuf,
    file: Arc<File>,
    staged: Mutex<Option<Staged>>,
    length: Arc<AtomicU64>,
}

impl Output {
    /// A file gets mode 0600, also where it replaces another.
    pub(crate) async fn create(place: &Place) -> Result<Arc<Self>> {
        let (name, is_standard) = match place {
            Place::Local(path) => (path.as_path(), false),
            Place::Stdio => (Path::new("-"), true),
            Place::Remote(url) => return Err(Error::invalid(format!("{url} is not a local file"))),
        };
        blocking(name, move |path| {
            let (file, staged) = match if is_standard { Some(1) } else { descriptor(path) } {
                // A duplicate shares its position with the shell's, and works for sockets too.
                Some(1) => (File::from(io::stdout().as_fd().try_clone_to_owned()?).into(), None),
                Some(2) => (File::from(io::stderr().as_fd().try_clone_to_owned()?).into(), None),
                Some(number) if !is_writable(number)? => {
                    return Err(io::Error::other(format!("descriptor {number} is not open for writing")));
                }
                Some(number) if path.is_file() => (duplicate(number)?.into(), None),
                _ if is_stream(path) => (open_stream(path)?.into(), None),
                _ => {
                    let staged = Staged::create(&Links::Follow.resolve(path)?, 0o600)?;
                    (staged.file.clone(), Some(staged))
                }
            };
            Ok(Arc::new(Self { name: path.into(), file, staged: staged.into(), length: Arc::default() }))
        })
        .await
    }

    /// Adds `data` at the end. Blocks.
    pub(crate) fn append(&self, data: &[u8]) -> Result<()> {
        append(&self.file, &self.length, data).map_err(|error| Error::local(&self.name, &error))
    }

    /// Gives a file its name, durably. Returns the bytes written.
    pub(crate) async fn finish(&self) -> Result<u64> {
        let staged = self.staged.lock().take();
        blocking(&self.name, |_| staged.map_or(Ok(()), Staged::replace)).await?;
        Ok(self.length.load(Relaxed))
    }
}

/// For a transfer on one connection, whose bytes come in order.
#[async_trait]
impl Sink for Output {
    type Error = Error;

    async fn write(&self, _: u64, data: Bytes) -> Result<()> {
        let (file, length) = (self.file.clone(), self.length.clone());
        blocking(&self.name, move |_| append(&file, &length, &data)).await
    }
}

fn append(mut file: &File, length: &AtomicU64, data: &[u8]) -> io::Result<()> {
    file.write_all(data).map(|()| _ = length.fetch_add(data.len() as u64, Relaxed))
}

/// Whether `path` leads to a pipe, a character device or an open descriptor, none of which a
/// rename may replace. Blocks.
pub(crate) fn is_stream(path: &Path) -> bool {
    let kind = fs::metadata(path).map(|found| found.file_type());
    kind.is_ok_and(|kind| kind.is_fifo() || kind.is_char_device() || descriptor(path).is_some())
}

/// The mode of a descriptor's link shows how it was opened.
fn is_writable(descriptor: u32) -> io::Result<bool> {
    Ok(fs::symlink_metadata(format!("/proc/self/fd/{descriptor}"))?.mode() & 0o200 != 0)
}

/// To open the descriptor's link would give a position of its own, and the shell's next write would
/// land on the download.
fn duplicate(descriptor: u32) -> io::Result<File> {
    let copy = pidfd_open(getpid(), PidfdFlags::empty())
        .and_then(|process| pidfd_getfd(process, descriptor.cast_signed(), PidfdGetfdFlags::empty()));
    copy.map(File::from).map_err(|errno| {
        io::Error::other(format!("cannot use descriptor {descriptor}: {errno}; write `- >&{descriptor}`"))
    })
}

fn open_stream(path: &Path) -> io::Result<File> {
    let deadline = Instant::now() + READER_WAIT;
    // A plain open of a pipe would wait for its reader without end.
    let flags = (OFlags::NONBLOCK | OFlags::NOCTTY).bits() as i32;
    loop {
        match File::options().append(true).custom_flags(flags).open(path) {
            Ok(file) => return Ok(rustix::fs::fcntl_setfl(&file, OFlags::APPEND).map(|()| file)?),
            Err(error) if Errno::from_io_error(&error) != Some(Errno::NXIO) => return Err(error),
            Err(_) if Instant::now() < deadline => std::thread::sleep(READER_WAIT / 100),
            Err(_) => {
                return Err(io::Error::other(
                    "not a regular file, and nothing reads it; start the reader first",
                ));
            }
        }
    }
}
