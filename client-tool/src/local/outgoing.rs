use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use blobferry_ftp_proto::data::Source;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};

use super::{blocking, is_device, length_of, next_extent};
use crate::held::Held;
use crate::{Error, ErrorKind, Result};

pub(crate) const BLOCK: u64 = 1 << 20;
const BLOCKS_READ_AHEAD: usize = 4;

/// A file that is being sent.
pub(crate) struct Outgoing {
    path: PathBuf,
    file: File,
    opened: Metadata,
    size: u64,
}

impl Outgoing {
    pub(crate) async fn open(path: &Path) -> Result<Arc<Self>> {
        blocking(path, Self::open_blocking).await.map(Arc::new)
    }

    /// The content of a file of one block at most, if it can be read and stays the same. Blocks.
    pub(crate) fn read_small(path: &Path) -> Option<Bytes> {
        let file = Self::open_blocking(path).ok().filter(|file| file.size <= BLOCK)?;
        let content = file.read_range(0..file.size).ok()?;
        file.is_unchanged().ok()?.then(|| content.into())
    }

    fn open_blocking(path: &Path) -> io::Result<Self> {
        // Opening a pipe would wait for its writer.
        length_of(path, &fs::metadata(path)?)?;
        let file = File::open(path)?;
        let opened = file.metadata()?;
        Ok(Self { path: path.into(), size: length_of(path, &opened)?, opened, file })
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// The bytes of `range` that are not `held`; both those and the offsets count from its start.
    ///
    /// Fails instead of ending if the file changes, so that the server never takes a mix for a whole.
    pub(crate) fn into_source(self: Arc<Self>, range: Range<u64>, held: &Held) -> Source<Error> {
        let last_look = stream::once(self.clone().check_unchanged()).try_filter_map(async |()| Ok(None));
        let blocks = held.gaps(range.end - range.start).into_iter().flat_map(|gap| {
            gap.clone().step_by(BLOCK as usize).map(move |start| start..gap.end.min(start + BLOCK))
        });
        stream::iter(blocks)
            .map(move |block| self.clone().read(range.start, block))
            .buffered(BLOCKS_READ_AHEAD)
            .chain(last_look)
            .boxed()
    }

    async fn read(self: Arc<Self>, base: u64, range: Range<u64>) -> Result<(u64, Vec<Bytes>)> {
        let block = self.inspect(move |file| file.read_range(base + range.start..base + range.end));
        Ok((range.start, vec![block.await?.into()]))
    }

    /// Runs `work` in a thread that may block. If the file has changed, a failure is put down to that.
    pub(crate) async fn inspect<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        match blocking(&self.path, move |_| work(&this)).await {
            Err(error) => self.check_unchanged().await.and(Err(error)),
            done => done,
        }
    }

    /// Blocks.
    pub(crate) fn read_range(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let length = (range.end - range.start) as usize;
        let mut data = Vec::with_capacity(length);
        while data.len() < length {
            let position = range.start + data.len() as u64;
            if retry_on_intr(|| pread(&self.file, spare_capacity(&mut data), position))? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        data.truncate(length);
        Ok(data)
    }

    /// The first offset from `offset` on that lies in no hole. Where holes are not told, there are none.
    pub(super) fn next_data(&self, offset: u64) -> Option<u64> {
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(offset)) {
            Err(rustix::io::Errno::NXIO) => None,
            found => Some(found.unwrap_or(offset)),
        }
    }

    /// The parts of `range` that lie in no hole. Blocks.
    pub(crate) fn extents(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = next_extent(&self.file, range.clone());
        std::iter::successors(first, move |last| next_extent(&self.file, last.end..range.end))
    }

    pub(super) fn has_holes(&self) -> bool {
        rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Hole(0)).is_ok_and(|hole| hole < self.size)
    }

    fn is_unchanged(&self) -> io::Result<bool> {
        let now = self.file.metadata()?;
        // Files in /proc hold more than their length says.
        let has_more = self.file.read_at(&mut [0], self.size())? > 0;
        let is_same = now.len() == self.size() && now.modified()? == self.opened.modified()?;
        // The facts of a device say nothing of its content.
        Ok(!has_more && (is_same || is_device(&now)))
    }

    pub(super) async fn check_unchanged(self: Arc<Self>) -> Result<()> {
        let this = self.clone();
        if blocking(&self.path, move |_| this.is_unchanged()).await? {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Incomplete,
            format!("{} changed while it was being read", self.path.display()),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_file_that_changes_fails_its_upload() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let changes: [fn(&File) -> io::Result<()>; 3] =
            [|file| file.set_len(1), |file| file.set_len(9), |file| file.set_modified(std::time::UNIX_EPOCH)];
        for change in changes {
            fs::write(&file, "abcd").unwrap();
            let source = Outgoing::open(file.path()).await.unwrap().into_source(0..4, &Held::default());
            change(file.as_file()).unwrap();
            assert_eq!(source.try_collect::<Vec<_>>().await.unwrap_err().kind(), ErrorKind::Incomplete);
        }
    }
}
