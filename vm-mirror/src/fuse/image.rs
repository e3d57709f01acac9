//! A file with a mirror, and what file operations mean for it.

use std::time::SystemTime;

use bytes::Bytes;
use fuser::Errno;
use parking_lot::Mutex;

use super::errors::data_errno;
use crate::Mirror;

pub(super) struct Image {
    pub(super) mirror: Mirror,
    modified: Mutex<SystemTime>,
    /// Keeps two writes past the end from shortening the file for each other.
    resizing: tokio::sync::Mutex<()>,
}

impl Image {
    pub(super) fn new(mirror: Mirror, modified: SystemTime) -> Self {
        Self { mirror, modified: Mutex::new(modified), resizing: tokio::sync::Mutex::new(()) }
    }

    pub(super) fn modified(&self) -> SystemTime {
        *self.modified.lock()
    }

    pub(super) async fn read(&self, offset: u64, length: u32) -> Result<Bytes, Errno> {
        match self.within(offset, length.into()) {
            0 => Ok(Bytes::new()),
            length => self.mirror.read(offset, length as usize).await.map_err(data_errno),
        }
    }

    pub(super) async fn write(&self, offset: u64, data: Bytes) -> Result<(), Errno> {
        self.grow(offset, data.len() as u64).await?;
        self.touch();
        self.mirror.write(offset, data).await.map_err(data_errno)
    }

    pub(super) async fn zero(&self, offset: u64, length: u64) -> Result<(), Errno> {
        self.touch();
        match self.within(offset, length) {
            0 => Ok(()),
            length => self.mirror.zero(offset, length).await.map_err(data_errno),
        }
    }

    /// Makes the file long enough to hold a range.
    pub(super) async fn grow(&self, offset: u64, length: u64) -> Result<(), Errno> {
        let end = offset.checked_add(length).ok_or(Errno::EFBIG)?;
        let _alone = self.resizing.lock().await;
        if end > self.mirror.size() {
            self.touch();
            self.mirror.set_len(end).await.map_err(data_errno)?;
        }
        Ok(())
    }

    pub(super) async fn set_len(&self, size: u64) -> Result<(), Errno> {
        let _alone = self.resizing.lock().await;
        self.touch();
        self.mirror.set_len(size).await.map_err(data_errno)
    }

    /// The start of the next hole, or of the next data, as `lseek` defines them.
    pub(super) async fn seek(&self, mut offset: u64, hole: bool) -> Result<u64, Errno> {
        let size = self.mirror.size();
        if offset >= size {
            return Err(Errno::ENXIO);
        }
        while offset < size {
            for extent in self.mirror.extents(offset, size - offset).await.map_err(data_errno)? {
                if extent.is_zero == hole {
                    return Ok(offset);
                }
                offset += extent.length;
            }
        }
        if hole { Ok(size) } else { Err(Errno::ENXIO) }
    }

    fn within(&self, offset: u64, length: u64) -> u64 {
        length.min(self.mirror.size().saturating_sub(offset))
    }

    fn touch(&self) {
        *self.modified.lock() = SystemTime::now();
    }
}
