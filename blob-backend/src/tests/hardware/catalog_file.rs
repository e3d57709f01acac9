//! A machine's disk as the file of the catalog's log.

use std::io;

use super::{
    disk::{Change, Disk},
    machine::{Machine, Point},
};
use crate::catalog::embedded::log::LogFile;

pub(in crate::tests) struct File(pub(in crate::tests) Machine);

impl File {
    fn change(&self, change: Change) -> io::Result<()> {
        let mut hardware = self.0.hardware();
        hardware.call()?;
        change.apply(&mut hardware.disk.cached);
        hardware.disk.unsynced.push(change);
        Ok(())
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.0.hardware().disk.is_open = false;
    }
}

impl LogFile for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.hardware().disk.cached.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let hardware = self.0.hardware();
        let data = hardware.disk.cached.get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(data.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.change(Change::Write(offset as usize, data.to_vec()))
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.change(Change::Length(length as usize))
    }

    /// One that fails forgets what it was to write, as Linux does.
    fn sync(&self) -> io::Result<()> {
        self.0.pass(Point::BeforeSync);
        let mut hardware = self.0.hardware();
        if let Err(error) = hardware.call() {
            if !hardware.is_off() {
                hardware.disk.unsynced.retain(|change| matches!(change, Change::Length(_)));
            }
            return Err(error);
        }
        assert!(!std::mem::take(&mut hardware.panics_at_sync), "a planned panic");
        hardware.disk.syncs += 1;
        let Disk { durable, unsynced, .. } = &mut hardware.disk;
        unsynced.drain(..).for_each(|change| change.apply(durable));
        Ok(())
    }

    /// So no tree writes a file once the power is off.
    fn is_in_place(&self) -> bool {
        !self.0.hardware().is_off()
    }
}
