//! Who gets the last room of a folder's disk.
//!
//! Freeing space first takes some: a segment that records the deletion, and a pack for the chunks that
//! stay. Two ballast files hold that much, so it is there even if another program fills the disk.

use std::{io, path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::interface::Priority;
use crate::{
    disk::{self, ALIGNMENT, DiskSpace, FileSystem},
    errors::is_disk_full,
};

/// What uploads leave free, beside the ballast: these bytes, or this fraction of a small disk.
const MARGIN: (u64, u64) = (256 << 20, 32);
const JOURNAL_BALLAST: (u64, u64) = (8 << 20, 64);
const PACK_BALLAST_FRACTION: u64 = 4;

pub(super) struct Reserve {
    disk: Arc<dyn FileSystem>,
    root: PathBuf,
    pack_size: u64,
    resizing: Mutex<()>,
}

impl Reserve {
    pub(super) fn new(disk: Arc<dyn FileSystem>, root: PathBuf, pack_size: u64) -> Self {
        Self { disk, root, pack_size, resizing: Mutex::default() }
    }

    /// Runs `write`, which takes `length` bytes, if its `priority` allows that.
    pub(super) fn spend(
        &self,
        length: u64,
        priority: Priority,
        write: impl Fn() -> io::Result<()>,
    ) -> io::Result<()> {
        let Some(space) = self.disk.space(&self.root)? else { return write() };
        let [(journal_ballast, for_segments), (pack_ballast, _)] = self.ballast(space);
        let has_room = match priority {
            Priority::Upload => self.free_beside_ballast(space)? >= length + share(space, MARGIN),
            Priority::Checkpoint => self.free_beside_ballast(space)? >= length + share(space, MARGIN) / 2,
            Priority::Compaction if space.free < length => {
                self.release(&pack_ballast)?;
                let free = self.disk.space(&self.root)?.map_or(u64::MAX, |space| space.free);
                // A disk that has never had room for a pack's ballast borrows most of the journal's.
                let can_borrow = || {
                    Ok::<_, io::Error>(
                        free + self.disk.footprint(&journal_ballast)? >= length + for_segments / 8,
                    )
                };
                free >= length || can_borrow()? && self.release(&journal_ballast).is_ok()
            }
            Priority::Compaction => true,
            Priority::Segment => {
                for ballast in [journal_ballast, pack_ballast] {
                    match write() {
                        Err(error) if is_disk_full(&error) => self.release(&ballast)?,
                        outcome => return outcome,
                    }
                }
                true
            }
        };
        if has_room { write() } else { Err(Errno::NOSPC.into()) }
    }

    /// Puts back the ballast that was used, as far as there is room. Returns what uploads may still take.
    pub(super) fn refill(&self) -> io::Result<Option<u64>> {
        let Some(space) = self.disk.space(&self.root)? else { return Ok(None) };
        Ok(Some(self.free_beside_ballast(space)?.saturating_sub(share(space, MARGIN))))
    }

    /// Refills the ballast first. Ballast that does not fit leaves nothing free.
    fn free_beside_ballast(&self, space: DiskSpace) -> io::Result<u64> {
        let (_one_at_a_time, mut free) = (self.resizing.lock(), space.free);
        for (path, wanted) in self.ballast(space) {
            let missing = wanted.saturating_sub(self.disk.footprint(&path)?);
            if missing > free {
                return Ok(0);
            } else if missing > 0 {
                self.disk.reserve(&path, wanted)?;
                free -= missing;
            }
        }
        Ok(free)
    }

    fn release(&self, ballast: &std::path::Path) -> io::Result<()> {
        let _one_at_a_time = self.resizing.lock();
        disk::if_found(self.disk.remove(ballast)).map(drop)
    }

    fn ballast(&self, space: DiskSpace) -> [(PathBuf, u64); 2] {
        [
            (self.root.join("journal.ballast"), share(space, JOURNAL_BALLAST)),
            (self.root.join("pack.ballast"), share(space, (self.pack_size, PACK_BALLAST_FRACTION))),
        ]
    }
}

fn share(space: DiskSpace, (bytes, fraction): (u64, u64)) -> u64 {
    bytes.min(space.total / fraction).next_multiple_of(ALIGNMENT as u64)
}
