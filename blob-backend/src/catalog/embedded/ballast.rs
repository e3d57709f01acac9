//! Room that an embedded catalog keeps on its disk, because even a deletion first writes to the log, and
//! a merge writes its new files before it removes the old.

use std::{
    io,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;

use crate::{
    disk::{FileSystem, LocalDisk},
    errors::is_disk_full,
};

/// Deletions can count on the size of the catalog, within these bytes and up to this fraction of the disk.
const MIN_BYTES: u64 = 512 << 10;
const MAX_BYTES: u64 = 64 << 20;
const MAX_FRACTION: u64 = 4;
/// Held beyond that, and given up first. Without it, a disk that another program has filled would
/// have nothing to give back after a purge.
const EXTRA: u64 = 4 << 20;
/// Left free for small files. The ballast is not resized for less than this.
const MARGIN: u64 = 256 << 10;

pub(super) struct Ballast {
    folder: PathBuf,
    file: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    catalog_bytes: u64,
    /// What writes that are under way may still take.
    claimed: u64,
    is_short: bool,
}

/// Keeps the ballast from taking back room that a write needs.
pub(super) struct Claim<'a>(&'a Ballast, u64);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.claimed -= self.1;
        self.0.adjust(&mut state);
    }
}

impl Ballast {
    pub(super) fn beside(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), file: Self::file_beside(folder), state: Mutex::default() }
    }

    pub(super) fn file_beside(folder: &Path) -> PathBuf {
        folder.with_extension("ballast")
    }

    /// Frees ballast as far as a write of `bytes` needs that.
    pub(super) fn claim(&self, bytes: u64) -> Claim<'_> {
        let mut state = self.state.lock();
        state.claimed += bytes;
        self.adjust(&mut state);
        Claim(self, bytes)
    }

    pub(super) fn set_catalog_bytes(&self, bytes: u64) {
        self.state.lock().catalog_bytes = bytes;
    }

    /// Whether the disk has too little room left for later deletions. It is looked at again only if it had.
    pub(super) fn is_short(&self) -> bool {
        let mut state = self.state.lock();
        if state.is_short {
            self.adjust(&mut state);
        }
        state.is_short
    }

    /// The bytes that a write could take, with all ballast given up.
    pub(super) fn room(&self) -> u64 {
        let held = LocalDisk.footprint(&self.file).unwrap_or(0);
        LocalDisk.space(&self.folder).ok().flatten().map_or(u64::MAX, |space| space.free + held)
    }

    fn adjust(&self, state: &mut State) {
        state.is_short = self.resize(state).unwrap_or_else(|error| is_disk_full(&error));
    }

    /// Returns whether room is short.
    fn resize(&self, state: &State) -> io::Result<bool> {
        let Some(space) = LocalDisk.space(&self.folder)? else { return Ok(false) };
        let most = MAX_BYTES.min(space.total / MAX_FRACTION);
        let needed = state.catalog_bytes.max(MIN_BYTES).next_power_of_two().min(most);
        let held = LocalDisk.footprint(&self.file)?;
        let room = (space.free + held).saturating_sub(MARGIN);
        let spare = room.saturating_sub(state.claimed);
        // Ballast that cannot be whole does not grow: what is free may be a provider's last room.
        let wanted = spare.min(if spare >= needed { needed + EXTRA.min(most) } else { held });
        if wanted.abs_diff(held) >= MARGIN / 2 {
            LocalDisk.reserve(&self.file, wanted)?;
        }
        Ok(room < needed)
    }
}
