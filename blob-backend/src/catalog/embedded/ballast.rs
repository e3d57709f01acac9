//! Room that an embedded catalog keeps on its disk, because even a deletion first writes to the log, and
//! a merge writes its new files before it removes the old.
//!
//! The *reserve* is that room. Uploads are refused rather than take it. The *ballast* is a file that holds the
//! reserve, or the first part of a large one, against other programs.

use std::{
    io,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;

use crate::{
    catalog::Room,
    disk::{FileSystem, LocalDisk},
    errors::is_disk_full,
};

const MIN_RESERVE: u64 = 512 << 10;
/// The most that deletions add in the log, the outbox and the newest files before any of it is freed again.
const MAX_IN_FLIGHT: u64 = 64 << 20;
/// The most of the reserve that the ballast holds. Some file systems have to write all of it.
const MAX_BALLAST: u64 = 64 << 20;
/// Held beyond that, and given up first: these bytes, or this fraction of a small disk. Without it, a disk that
/// another program has filled would have nothing to give back after a purge.
const EXTRA: (u64, u64) = (4 << 20, 4);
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
    /// Whether snapshots still hold files that a merge has replaced.
    has_replaced_files: bool,
    /// What writes that are under way may still take.
    claimed: u64,
    /// What the ballast held before those writes.
    held_before: u64,
    room: Room,
}

impl State {
    /// Enough to rewrite the whole catalog, which is how removed rows give their room back, while deletions go on.
    fn reserve(&self) -> u64 {
        (self.catalog_bytes + self.catalog_bytes.min(MAX_IN_FLIGHT)).max(MIN_RESERVE)
    }

    /// Whether room is in use that will come back by itself.
    fn is_writing(&self) -> bool {
        self.claimed > 0 || self.has_replaced_files
    }

    /// What the ballast should hold, if it holds `held` and could have `usable`.
    fn ballast_bytes(&mut self, held: u64, usable: u64, extra: u64) -> u64 {
        let (needed, spare) = (self.reserve().min(MAX_BALLAST), usable.saturating_sub(self.claimed));
        // Ballast that cannot be whole takes back only what it has lent: the rest may be a provider's last room.
        let before = held.max(self.held_before);
        self.held_before = if self.is_writing() { before } else { 0 };
        spare.min(if spare >= needed { needed + extra } else { before })
    }

    /// What `usable` bytes amount to, the ballast included.
    fn judge(&self, usable: u64, extra: u64) -> Room {
        // A merge has the catalog on the disk twice for a while. That is what the reserve is for, so it does not
        // begin a shortage.
        let lent = if self.is_writing() && self.room != Room::Short { self.catalog_bytes } else { 0 };
        if usable + lent < self.reserve() {
            Room::Short
        } else if usable < self.reserve() + extra {
            Room::Low
        } else {
            Room::Ample
        }
    }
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

    /// `bytes` are those of the log and of the trees' current files.
    pub(super) fn note_catalog(&self, bytes: u64, has_replaced_files: bool) {
        let mut state = self.state.lock();
        (state.catalog_bytes, state.has_replaced_files) = (bytes, has_replaced_files);
        self.adjust(&mut state);
    }

    /// How much of the reserve the disk has. It is looked at again unless that was ample.
    pub(super) fn room(&self) -> Room {
        let mut state = self.state.lock();
        if state.room != Room::Ample {
            self.adjust(&mut state);
        }
        state.room
    }

    /// The bytes that a write could take, with all ballast given up.
    pub(super) fn usable_bytes(&self) -> u64 {
        let held = LocalDisk.footprint(&self.file).unwrap_or(0);
        LocalDisk.space(&self.folder).ok().flatten().map_or(u64::MAX, |space| space.free + held)
    }

    fn adjust(&self, state: &mut State) {
        state.room = match self.resize(state) {
            Ok(room) => room,
            Err(error) if is_disk_full(&error) => Room::Short,
            Err(_) => Room::Ample,
        };
    }

    fn resize(&self, state: &mut State) -> io::Result<Room> {
        let Some(space) = LocalDisk.space(&self.folder)? else { return Ok(Room::Ample) };
        let extra = EXTRA.0.min(space.total / EXTRA.1);
        let held = LocalDisk.footprint(&self.file)?;
        let usable = (space.free + held).saturating_sub(MARGIN);
        let wanted = state.ballast_bytes(held, usable, extra);
        if wanted.abs_diff(held) >= MARGIN / 2 {
            LocalDisk.reserve(&self.file, wanted)?;
        }
        Ok(state.judge(usable, extra))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn judge(state: &State, usable_mib: u64) -> Room {
        state.judge(usable_mib * MIB, 4 * MIB)
    }

    #[test]
    fn uploads_leave_room_to_rewrite_a_catalog_of_any_size() {
        for (catalog, reserve) in [(5, 10), (64, 128), (100_000, 100_064)] {
            let state = State { catalog_bytes: catalog * MIB, ..State::default() };
            let verdicts = [reserve - 1, reserve, reserve + 4].map(|usable| judge(&state, usable));
            assert_eq!(verdicts, [Room::Short, Room::Low, Room::Ample]);
        }
    }

    #[test]
    fn ballast_that_cannot_be_whole_takes_back_what_it_has_lent_and_no_more() {
        let mut state = State { catalog_bytes: 10 * MIB, ..State::default() };
        let mut resize = |claimed, held, usable| {
            state.claimed = claimed * MIB;
            state.ballast_bytes(held * MIB, usable * MIB, 4 * MIB) / MIB
        };
        assert_eq!([resize(10, 15, 15), resize(0, 5, 19), resize(0, 12, 19)], [5, 15, 12]);
        assert_eq!([resize(0, 12, 21), resize(0, 21, 99)], [21, 24]);
    }

    #[test]
    fn the_room_that_a_merge_borrows_neither_begins_nor_ends_a_shortage() {
        for (claimed, has_replaced_files) in [(1, false), (0, true)] {
            let state = State { catalog_bytes: 1000 * MIB, has_replaced_files, claimed, ..State::default() };
            assert_eq!([judge(&state, 64), judge(&state, 63)], [Room::Low, Room::Short]);
            assert_eq!(judge(&State { room: Room::Short, ..state }, 1063), Room::Short);
        }
    }
}
