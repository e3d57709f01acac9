use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

use super::BLOCK;
use crate::{Error, Result};

/// After each so many bytes, the last few such steps are sent on their way to the disk.
const WRITE_BACK: u64 = 8 << 20;
const WRITE_BACK_STEPS: u64 = 8;

/// Writes into a download. Its calls block.
#[derive(Clone)]
pub(crate) struct Writer {
    /// For errors.
    pub(super) destination: Arc<Path>,
    pub(super) file: Arc<File>,
    /// A new file starts as one hole, but a device holds what it held.
    pub(super) is_device: bool,
}

impl Writer {
    pub(crate) fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        if !self.is_device && blobferry_chunker::is_zero(data) {
            return Ok(());
        }
        self.file.write_all_at(data, offset).map_err(|error| Error::local(&self.destination, &error))?;
        let step = (offset + data.len() as u64) / WRITE_BACK;
        if step > offset / WRITE_BACK {
            // This starts the write-back of dirty pages and frees clean ones, which keeps the last
            // sync short. A failure shows in that sync.
            let start = step.saturating_sub(WRITE_BACK_STEPS) * WRITE_BACK;
            let _ = fadvise(&self.file, start, NonZeroU64::new(step * WRITE_BACK - start), Advice::DontNeed);
        }
        Ok(())
    }

    pub(crate) fn zero(&self, range: Range<u64>) -> Result<()> {
        zero(&self.file, range).map_err(|error| Error::local(&self.destination, &error))
    }
}

/// Punches a hole, or writes zeros where that fails, as for a part of a device's sector.
pub(super) fn zero(file: &File, range: Range<u64>) -> io::Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    if range.is_empty() || fallocate(file, flags, range.start, range.end - range.start).is_ok() {
        return Ok(());
    }
    let zeros = vec![0; BLOCK.min(range.end - range.start) as usize];
    (range.clone().step_by(BLOCK as usize))
        .try_for_each(|start| file.write_all_at(&zeros[..BLOCK.min(range.end - start) as usize], start))
}
