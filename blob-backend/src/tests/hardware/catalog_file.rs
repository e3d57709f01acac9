//! A machine's disk as a storage backend for redb.

use std::{fmt, io};

use blobferry_dsi::Result;
use redb::BackendError;

use super::{
    disk::{Change, Disk},
    machine::{Machine, Point},
};

pub(in crate::tests) struct File(pub(in crate::tests) Machine);

impl File {
    fn change(&self, change: Change) -> Result<(), BackendError> {
        let mut hardware = self.0.hardware();
        hardware.call()?;
        change.apply(&mut hardware.disk.cached);
        hardware.disk.unsynced.push(change);
        Ok(())
    }
}

impl redb::StorageBackend for File {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.hardware().disk.cached.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut hardware = self.0.hardware();
        hardware.call()?;
        let data = hardware.disk.cached.get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(data.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.change(Change::Length(length as usize))
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(Change::Write(offset as usize, data.to_vec()))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if matches!(self.0.hardware().disk.unsynced.last(), Some(Change::Write(..))) {
            self.0.pass(Point::BeforeSync);
        }
        let mut hardware = self.0.hardware();
        hardware.call()?;
        assert!(!std::mem::take(&mut hardware.panics_at_sync), "a planned panic");
        hardware.disk.syncs += 1;
        let Disk { durable, unsynced, .. } = &mut hardware.disk;
        unsynced.drain(..).for_each(|change| change.apply(durable));
        Ok(())
    }

    fn close(&self) -> Result<(), BackendError> {
        self.0.hardware().disk.is_open = false;
        Ok(())
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a file in memory")
    }
}
