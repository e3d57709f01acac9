//! The catalog's file, with a write cache that a crash empties in part.

use std::{fmt, io};

use fastrand::Rng;
use redb::BackendError;

use super::machine::{Machine, Point};

/// A write is torn only at multiples of this.
const SECTOR: usize = 512;

#[derive(Default)]
pub(super) struct Disk {
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
    pub(super) syncs: usize,
    /// Stands for the lock on the file.
    pub(super) is_open: bool,
}

enum Change {
    Length(usize),
    Write(usize, Vec<u8>),
}

impl Change {
    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Self::Length(length) if *length <= file.len() => file.truncate(*length),
            Self::Length(length) => file.extend_from_slice(&vec![0; length - file.len()]),
            Self::Write(offset, data) => {
                if let Some(place) = file.get_mut(*offset..offset + data.len()) {
                    place.copy_from_slice(data);
                }
            }
        }
    }
}

impl Disk {
    /// Any subset of the unsynced changes survives, whatever their order was, and some are torn.
    pub(super) fn lose_power(&mut self, survival: f32, rng: &mut Rng) {
        for mut change in self.unsynced.drain(..) {
            if rng.f32() >= survival {
                let Change::Write(_, data) = &mut change else { continue };
                data.truncate(rng.usize(..=data.len()) / SECTOR * SECTOR * rng.usize(..2));
            }
            change.apply(&mut self.durable);
        }
        self.cached.clone_from(&self.durable);
    }
}

pub(super) struct File(pub(super) Machine);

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
