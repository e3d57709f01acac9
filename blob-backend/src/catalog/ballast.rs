//! Room that an embedded catalog keeps on its disk, because even a deletion first writes new pages.

use std::{
    io,
    path::{Path, PathBuf},
};

use crate::disk::{FileSystem, LocalDisk};

/// Deletions can count on the size of the catalog, up to these bytes and this fraction of the disk.
const MAX_BYTES: u64 = 64 << 20;
const MAX_FRACTION: u64 = 4;
/// Held beyond that, and given up first. Without it, a disk that another program has filled would
/// have nothing to give back after a purge.
const EXTRA: u64 = 4 << 20;
/// What a commit may write: this much, and a page for each row.
const COMMIT_BYTES: u64 = 512 << 10;
const PAGE_BYTES: u64 = 4096;

pub(super) struct Ballast {
    catalog: PathBuf,
    file: PathBuf,
    resizing: parking_lot::Mutex<()>,
}

impl Ballast {
    pub(super) fn beside(catalog: &Path) -> Self {
        Self {
            catalog: catalog.to_owned(),
            file: catalog.with_extension("ballast"),
            resizing: Default::default(),
        }
    }

    pub(super) fn catalog_bytes(&self) -> io::Result<u64> {
        LocalDisk.footprint(&self.catalog)
    }

    /// Holds what the disk can spare beside a commit of `rows`. Returns false if that is too little
    /// for later deletions; all of it is then free for them.
    pub(super) fn adjust(&self, rows: usize) -> io::Result<bool> {
        let _one_at_a_time = self.resizing.lock();
        let Some(space) = LocalDisk.space(&self.catalog)? else { return Ok(true) };
        let most = MAX_BYTES.min(space.total / MAX_FRACTION);
        let in_steps = |bytes: u64| bytes.next_power_of_two().min(most).next_multiple_of(PAGE_BYTES);
        let needed = in_steps(LocalDisk.footprint(&self.catalog)?.max(COMMIT_BYTES));
        let held = LocalDisk.footprint(&self.file)?;
        let spare = (space.free + held).saturating_sub(needed.min(COMMIT_BYTES + rows as u64 * PAGE_BYTES));
        let wanted =
            [needed + in_steps(EXTRA), needed].into_iter().find(|wanted| *wanted <= spare).unwrap_or(0);
        // A file system may add blocks of its own to a file.
        if !(wanted..wanted + COMMIT_BYTES / 2).contains(&held) {
            LocalDisk.reserve(&self.file, wanted)?;
        }
        Ok(wanted > 0)
    }
}
