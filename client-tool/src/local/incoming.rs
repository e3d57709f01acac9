use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use blobferry_ftp_proto::data::Sink;
use bytes::Bytes;
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::staged::Staged;
use super::{Links, Writer, blocking, is_device, length_of};
use crate::held::{Held, excess};
use crate::{Error, ErrorKind, Result};

/// A download under a hidden name beside its destination. Dropping it removes the file, unless it is kept.
pub(crate) struct Incoming {
    /// `None` for a block device, which is written in place.
    staged: Option<Staged>,
    destination: PathBuf,
    pub(crate) file: Arc<File>,
    pub(crate) written: Held,
}

impl Incoming {
    pub(crate) async fn create(path: &Path, links: Links, size: u64, written: Held) -> Result<Self> {
        blocking(path, move |path| {
            let destination = links.resolve(path)?;
            let old = fs::symlink_metadata(&destination).ok();
            if let Some(device) = old.filter(|old| links == Links::Follow && is_device(old)) {
                let file = open_device(&destination, &device, size)?.into();
                return Ok(Self { staged: None, destination, file, written });
            }
            let staged = Staged::create(&destination, 0o666)?;
            staged.file.set_len(size)?;
            Ok(Self { file: staged.file.clone(), staged: Some(staged), destination, written })
        })
        .await
    }

    /// Takes over the hidden file `name` of an earlier download, unless that still runs.
    pub(crate) async fn adopt(path: &Path, links: Links, name: String, written: Held) -> Result<Self> {
        blocking(path, move |path| {
            let destination = links.resolve(path)?;
            let staged = Staged::adopt(&destination, &name)?;
            Ok(Self { file: staged.file.clone(), staged: Some(staged), destination, written })
        })
        .await
    }

    pub(crate) fn path(&self) -> &Path {
        self.staged.as_ref().map_or(&self.destination, Staged::path)
    }

    pub(crate) fn destination(&self) -> &Path {
        &self.destination
    }

    pub(crate) fn is_device(&self) -> bool {
        self.staged.is_none()
    }

    pub(crate) fn writer(&self) -> Writer {
        Writer {
            destination: self.destination.as_path().into(),
            file: self.file.clone(),
            is_device: self.is_device(),
        }
    }

    /// Whether the hidden file outlives this value.
    pub(crate) fn set_kept(&mut self, is_kept: bool) {
        if let Some(staged) = &mut self.staged {
            staged.set_kept(is_kept);
        }
    }

    /// Takes one transfer, whose offsets count from the start of `range`.
    pub(crate) fn window(&self, range: Range<u64>) -> Arc<Window> {
        Arc::new(Window {
            writer: self.writer(),
            written: self.written.clone(),
            range,
            claimed: Mutex::default(),
        })
    }

    /// Gives the file its name, durably, if all its `size` bytes have arrived.
    pub(crate) async fn publish(self, size: u64) -> Result<()> {
        self.finish(size, Staged::publish).await
    }

    /// Like `publish`, but overwrites the destination from `offset` on, which keeps the rest.
    pub(crate) async fn patch(self, size: u64, offset: u64) -> Result<()> {
        self.finish(size, move |staged| staged.overwrite(Some(offset))).await
    }

    async fn finish(
        mut self,
        size: u64,
        end: impl FnOnce(Staged) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        self.set_kept(false);
        self.written.require_all(size)?;
        let Self { staged, destination, file, .. } = self;
        blocking(&destination, move |_| staged.map_or_else(|| file.sync_all(), end)).await
    }
}

/// The kernel refuses an exclusive open of a device that is mounted or otherwise claimed.
fn open_device(path: &Path, device: &fs::Metadata, size: u64) -> io::Result<File> {
    let capacity = length_of(path, device)?;
    if capacity < size {
        let why = format!("the device holds {capacity} bytes, and {size} are needed");
        return Err(io::Error::new(io::ErrorKind::StorageFull, why));
    }
    File::options().write(true).custom_flags(rustix::fs::OFlags::EXCL.bits() as i32).open(path)
}

pub(crate) struct Window {
    writer: Writer,
    written: Held,
    range: Range<u64>,
    claimed: Mutex<RangeSet<u64>>,
}

impl Window {
    /// Returns the place in the file.
    fn claim(&self, offset: u64, length: u64) -> Result<Range<u64>> {
        let start = self.range.start.saturating_add(offset);
        let range = start..start.saturating_add(length);
        let mut claimed = self.claimed.lock();
        let fault = if range.end > self.range.end {
            return Err(excess(self.range.end));
        } else if claimed.overlaps(&range) {
            format!("the server sent the bytes at offset {start} twice")
        } else if claimed.len() >= Held::MAX_RANGES {
            format!("the server scattered the data over more than {} ranges", Held::MAX_RANGES)
        } else {
            claimed.insert(range.clone());
            return Ok(range);
        };
        Err(Error::new(ErrorKind::Incomplete, fault))
    }
}

#[async_trait]
impl Sink for Window {
    type Error = Error;

    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let range = self.claim(offset, data.len() as u64)?;
        let writer = self.writer.clone();
        blocking(&self.writer.destination, move |_| Ok(writer.write(range.start, &data))).await??;
        self.written.extend([range]);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs::Permissions;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    async fn download(path: &Path, size: u64, pieces: &[(u64, &'static [u8])]) -> Result<()> {
        let incoming = Incoming::create(path, Links::Follow, size, Held::default()).await?;
        let window = incoming.window(0..size);
        for (offset, piece) in pieces {
            window.write(*offset, Bytes::from_static(piece)).await?;
        }
        incoming.publish(size).await
    }

    #[tokio::test]
    async fn only_a_whole_download_replaces_the_old_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        fs::write(&path, "old").unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o660)).unwrap();
        let faults: [&[(u64, &[u8])]; 4] =
            [&[(0, b"abc")], &[(0, b"a"), (2, b"cd")], &[(0, b"abcde")], &[(0, b"abcd"), (1, b"bc")]];
        for pieces in faults {
            assert_eq!(download(&path, 4, pieces).await.unwrap_err().kind(), ErrorKind::Incomplete);
            assert_eq!(fs::read(&path).unwrap(), b"old");
            assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
        }
        download(&path, 6, &[(4, b"\0\0"), (2, b"\0d"), (0, b"aa")]).await.unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"aa\0d\0\0");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o660);
    }
}
