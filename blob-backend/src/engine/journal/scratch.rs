//! Lets scrub read the catalog from a local copy, so that the database need not keep a snapshot for long.

use std::path::Path;

use blobferry_dsi::{Error, ErrorKind, Result};

use super::{live_copy::LiveCopy, ship::Shipper};
use crate::{
    catalog::{Changes, RedbFile, Space, TableCopy, View},
    errors::disk_error,
};

/// What a copy leaves free for the cache, and for a provider on the same disk.
const SPARE_BYTES: u64 = 256 << 20;

/// Runs `query`, which may read every table, on one state of the catalog. Blocks.
pub(crate) fn read_whole_catalog<T>(
    shipper: &Shipper,
    dir: &Path,
    query: impl Fn(&dyn View) -> Result<T>,
) -> Result<T> {
    if !shipper.catalog.is_shared() {
        // A snapshot is quicker, but the catalog ends it if much is committed meanwhile.
        return shipper.catalog.read_blocking(&query).or_else(|error| match error.kind() {
            ErrorKind::Unavailable => query(&copy_into(shipper, dir)?.snapshot()?),
            _ => Err(error),
        });
    }
    match copy_into(shipper, dir) {
        Ok(copy) => query(&copy.snapshot()?),
        Err(error) => {
            tracing::warn!(%error, "the catalog is read in one long snapshot, which slows commits");
            shipper.catalog.read_blocking(query)
        }
    }
}

/// Copies the catalog into a temporary file in `dir`. The file has no name, so a crash leaves nothing behind.
fn copy_into(shipper: &Shipper, dir: &Path) -> Result<RedbFile> {
    let failed = |error| disk_error("cannot copy the catalog into the data folder", &error);
    std::fs::create_dir_all(dir).map_err(failed)?;
    let file = tempfile::tempfile_in(dir).map_err(failed)?;
    let mut store = RedbFile::create(file)?;
    let mut apply = |changes: Changes| {
        let disk = rustix::fs::statvfs(dir).map_err(|error| failed(error.into()))?;
        if disk.f_bavail.saturating_mul(disk.f_frsize) < SPARE_BYTES {
            return Err(Error::new(
                ErrorKind::NoSpace,
                "the data folder has no room for a copy of the catalog",
            ));
        }
        store.apply(&changes)
    };
    // No other table refers to these, so they need not be of the same moment as the rest.
    let mut unjournalled =
        TableCopy::of(|space| !space.is_journalled() && !matches!(space, Space::Outbox | Space::LoggedPacks));
    while let Some(rows) = shipper.catalog.read_blocking(|view| unjournalled.next(view))? {
        apply(rows)?;
    }
    let mut copy = LiveCopy::begin(shipper)?;
    while let Some(changes) = copy.next(shipper)? {
        apply(changes)?;
    }
    Ok(store)
}
