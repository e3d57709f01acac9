//! Opens the embedded catalog, and takes over that of format 1, which is one redb file. Everything here blocks.
//!
//! That file stays the repository's catalog until the upgrade has been committed: each start copies it afresh,
//! and a start that is refused leaves it as the release that wrote it needs it.

use std::{fs, sync::Arc};

use blobferry_dsi::{Error, ErrorKind, Result};

use super::unfinished;
use crate::{
    catalog::{Changes, Durability, EmbeddedStore, RedbFile, Space, Store, TableCopy},
    config::Config,
    disk::{FileSystem, LocalDisk, create_dir_durably, if_found},
    engine::repository::{
        advice::{CATALOG_FOLDER, FORMAT_1_CATALOG},
        settings::{self, FORMAT_VERSION},
    },
    errors::disk_error,
};

pub(super) fn exists(config: &Config) -> bool {
    [CATALOG_FOLDER, FORMAT_1_CATALOG].iter().any(|name| config.dir.join(name).exists())
}

pub(super) fn open(config: &Config) -> Result<Arc<dyn Store>> {
    create_dir_durably(&LocalDisk, &config.dir)
        .map_err(|error| disk_error("cannot make the store's folder", &error))?;
    let (folder, old_file) = (config.dir.join(CATALOG_FOLDER), config.dir.join(FORMAT_1_CATALOG));
    let store = EmbeddedStore::open(&folder)?;
    if has_replaced_format_1(&store)? {
        if old_file.exists() {
            tracing::warn!(file = %old_file.display(), "a catalog of format 1 is not used, and can be deleted");
        }
        return Ok(Arc::new(store));
    }
    let has_old_file =
        old_file.try_exists().map_err(|error| disk_error("cannot use the store's folder", &error))?;
    if !has_old_file {
        return Ok(Arc::new(store));
    }
    remove_copy(config, store)?;
    let store = EmbeddedStore::open(&folder)?;
    match RedbFile::open(&old_file).and_then(|old| copy(&old, &store)) {
        Ok(()) => Ok(Arc::new(store)),
        Err(error) => Err(explain(&error)),
    }
}

/// Runs `command`, which may open the catalog. If that leaves a catalog of format 1 as it was, its copy is removed.
pub(crate) fn leaving_no_copy<T>(config: Config, command: impl FnOnce(Config) -> Result<T>) -> Result<T> {
    let outcome = command(config.clone());
    // A store that the command has left open is locked.
    if [CATALOG_FOLDER, FORMAT_1_CATALOG].iter().all(|name| config.dir.join(name).exists())
        && let Ok(store) = EmbeddedStore::open(&config.dir.join(CATALOG_FOLDER))
        && has_replaced_format_1(&store).is_ok_and(|has_replaced| !has_replaced)
    {
        remove_copy(&config, store).unwrap_or_else(|error| tracing::warn!(%error, "the copy is not used"));
    }
    outcome
}

fn has_replaced_format_1(store: &EmbeddedStore) -> Result<bool> {
    let view = store.read()?;
    Ok(settings::format(&*view)? == Some(FORMAT_VERSION) || unfinished::is_unfinished(&*view)?)
}

fn remove_copy(config: &Config, store: EmbeddedStore) -> Result<()> {
    store
        .remove(&config.dir.join(CATALOG_FOLDER))
        .map_err(|error| disk_error("cannot remove a copy of the catalog", &error))
}

/// Call it once the upgrade from format 1 is committed.
pub(super) fn remove_format_1(config: &Config) {
    let removed = if_found(fs::remove_file(config.dir.join(FORMAT_1_CATALOG)))
        .and_then(|found| found.map_or(Ok(()), |()| LocalDisk.sync_dir(&config.dir)));
    removed
        .unwrap_or_else(|error| tracing::warn!(%error, "{FORMAT_1_CATALOG} is no longer used, and is left"));
}

/// The settings come last, so that a copy with a format version is whole.
fn copy(old: &RedbFile, new: &EmbeddedStore) -> Result<()> {
    let (view, mut settings) = (old.snapshot()?, Changes::new());
    settings::format(&view)?;
    let mut tables = TableCopy::of(|_| true);
    while let Some(mut rows) = tables.next(&view)? {
        settings
            .entry(Space::Settings)
            .or_default()
            .extend(rows.remove(&Space::Settings).unwrap_or_default());
        new.write()?.commit(&rows, None, Durability::Deferred)?;
    }
    new.write()?.commit(&settings, None, Durability::Synced)
}

fn explain(error: &Error) -> Error {
    let advice = match error.kind() {
        ErrorKind::NoSpace => "; the upgrade needs as much free room as that file takes",
        ErrorKind::Damaged => "; move that file away, and run `blobferry restore` with a backup",
        _ => "",
    };
    error.with_message(format!("cannot upgrade {FORMAT_1_CATALOG}: {error}{advice}"))
}
