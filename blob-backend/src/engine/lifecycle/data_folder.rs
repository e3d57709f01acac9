//! Marker files in a server's data folder. They keep a start with a wrong or missing `--catalog` from serving
//! a new, empty repository in place of the real one. Everything here blocks.

use std::path::PathBuf;

use blobferry_dsi::{Conflict, Error, Result};

use super::{embedded_catalog, unfinished};
use crate::{catalog::Store, config::Config};

/// An empty file in the folder of a server that has used a shared catalog.
const SHARED: &str = "SHARED";

/// Refuses to create an embedded catalog in a folder that has served a shared one.
pub(super) fn refuse_forgotten_catalog(config: &Config) -> Result<()> {
    let marker = config.dir.join(SHARED);
    if config.catalog.is_some() || has_own_catalog(config) || has_moved(config) || !marker.exists() {
        return Ok(());
    }
    let why = format!(
        "this data folder has served a repository in PostgreSQL; give its --catalog, \
         or delete {} to begin an empty repository here",
        marker.display()
    );
    Err(Error::conflict(Conflict::Precondition, why))
}

/// Refuses to create a repository in a shared `store` while the data folder has one of its own.
pub(super) fn refuse_skipped_migration(config: &Config, store: &dyn Store) -> Result<()> {
    if !store.is_shared() || !has_own_catalog(config) {
        return Ok(());
    }
    if unfinished::holds_repository(&*store.read()?)? || unfinished::is_unfinished(&*store.read()?)? {
        tracing::warn!(folder = %config.dir.display(), "the repository in the data folder is not served");
        return Ok(());
    }
    let why = "the catalog is empty, and the data folder has a repository of its own; \
               move that with `blobferry migrate`, or give another --data to begin an empty one";
    Err(Error::conflict(Conflict::Precondition, why))
}

/// Marks the folder after a start on a shared catalog. Such a server can do without a folder, so a failure is
/// ignored.
pub(super) fn note_use(config: &Config) {
    if config.catalog.is_some() {
        let _ =
            std::fs::create_dir_all(&config.dir).and_then(|()| std::fs::write(config.dir.join(SHARED), ""));
    }
}

fn has_own_catalog(config: &Config) -> bool {
    embedded_catalog::exists(config) && !has_moved(config)
}

pub(super) fn marker(config: &Config) -> PathBuf {
    config.dir.join("MOVED")
}

pub(super) fn has_moved(config: &Config) -> bool {
    marker(config).exists()
}
