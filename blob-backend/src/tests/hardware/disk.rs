//! The catalog's log, with a write cache that a crash empties in part.

use fastrand::Rng;

/// A write is torn only at multiples of this.
const SECTOR: usize = 512;

#[derive(Default)]
pub(in crate::tests) struct Disk {
    pub(super) cached: Vec<u8>,
    pub(super) durable: Vec<u8>,
    pub(super) unsynced: Vec<Change>,
    pub(in crate::tests) syncs: usize,
    /// Stands for the lock on the file.
    pub(in crate::tests) is_open: bool,
    /// The catalog's other files are real ones, which change only in atomic and durable steps.
    pub(super) trees: Option<tempfile::TempDir>,
}

pub(super) enum Change {
    Length(usize),
    Write(usize, Vec<u8>),
}

impl Change {
    pub(super) fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Self::Length(length) if *length <= file.len() => file.truncate(*length),
            Self::Length(length) => file.extend_from_slice(&vec![0; length - file.len()]),
            Self::Write(offset, data) => {
                file.resize(file.len().max(offset + data.len()), 0);
                file[*offset..][..data.len()].copy_from_slice(data);
            }
        }
    }
}

impl Disk {
    /// Any subset of the unsynced changes survives, whatever their order was, and some are torn.
    pub(in crate::tests) fn lose_power(&mut self, survival: f32, rng: &mut Rng) {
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
