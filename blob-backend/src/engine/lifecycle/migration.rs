//! Migrates an embedded repository to a shared catalog and other providers.
//!
//! The catalog is copied in the way that a backup is restored. The old providers are then drained without
//! being changed, so a rerun goes on where the last one stopped, and the old store stays intact.

use std::sync::Arc;

use blobferry_dsi::{Conflict, Error, ErrorKind, Result, ScrubReport};

use super::{
    blob_store::BlobStore, data_folder, embedded_catalog, open, rebuild::Rebuild, unfinished, upgrade,
};
use crate::{
    catalog::{Catalog, Space, TableCopy, View},
    config::Config,
    disk::{LocalDisk, replace_durably},
    engine::{
        blobs::BlobId,
        journal::Journal,
        providers::{
            ConfiguredProvider, MemberState, ProviderRecord, location,
            provider_table::{self, PROVIDERS},
        },
        reclaim::CollectMode,
        repository::settings::{self, FORMAT_VERSION},
    },
    errors::disk_error,
};

const MOVED: &str = "This repository has moved to a shared catalog, and is not used here any more.\n";
const NO_WAY_BACK: &str = "That catalog changes the packs, so this one must never be used again.\n";
const WAY_BACK: &str =
    "To go back to it as it was before the move, give that catalog up and delete this file.\n";

/// See [`crate::BlobBackend::migrate`]. Blocks.
pub(crate) fn migrate(
    config: Config,
    name: impl Fn(&dyn View, BlobId) -> Result<String>,
) -> Result<ScrubReport> {
    if config.catalog.is_none() || config.providers.is_empty() {
        return Err(Error::new(ErrorKind::Invalid, "give the catalog and the providers to move to"));
    }
    if !embedded_catalog::exists(&config) {
        return Err(Error::new(
            ErrorKind::NotFound,
            format!("there is no embedded repository in {}", config.dir.display()),
        ));
    }
    // The source stays open, so that no server starts on it meanwhile.
    let source = Catalog::new(embedded_catalog::open(&config)?)?.direct();
    let outcome = move_from(&source, config, name);
    source.close();
    outcome
}

fn move_from(
    source: &Catalog,
    config: Config,
    name: impl Fn(&dyn View, BlobId) -> Result<String>,
) -> Result<ScrubReport> {
    if !source.read_blocking(unfinished::holds_repository)? {
        let why = "the embedded catalog holds no repository; run `blobferry recover` first";
        return Err(Error::new(ErrorKind::NotFound, why));
    }
    copy_catalog(source, &Arc::new(config.clone()))?;
    let blob_store = BlobStore::open(config)?;
    let is_drained =
        || blob_store.providers.members().iter().all(|member| member.state() != MemberState::Copying);
    let round = || {
        blob_store
            .collector
            .collect(CollectMode::Thorough, |_| Ok(()))
            .and_then(|_| blob_store.scrubber.scrub(&name))
    };
    // The scrub clears the damage marks of chunks that an earlier run could not read, so a second round can
    // move them.
    let moved =
        round().and_then(|report| if report.is_clean() && !is_drained() { round() } else { Ok(report) });
    let is_drained = is_drained();
    blob_store.close();
    let mut report = moved?;
    if !is_drained {
        report.add_fault("some packs could not be moved, so the old providers are still needed".to_owned());
    }
    Ok(report)
}

/// Copies the repository to the target catalog, and marks the source as moved.
fn copy_catalog(source: &Catalog, config: &Arc<Config>) -> Result<()> {
    let target = open::open_store(config)?;
    let configured = open::configured_providers(config, &*target)?;
    if unfinished::holds_repository(&*target.read()?)? {
        // Without the marker, the source may have changed since it was copied.
        let is_own = data_folder::has_moved(config)
            && settings::id(&*target.read()?)? == source.read_blocking(settings::id)?;
        return if is_own { Ok(()) } else { Err(is_taken()) };
    } else if !data_folder::has_moved(config) {
        check_current(source, config, &configured)?;
    } else if !unfinished::is_unfinished(&*target.read()?)? {
        let why = format!(
            "the repository has moved to another catalog; give that, or see {}",
            data_folder::marker(config).display()
        );
        return Err(Error::conflict(Conflict::Precondition, why));
    }
    let rebuild = Rebuild::begin("migrate", target)?.ok_or_else(is_taken)?;
    rebuild.clear()?;
    let failed = |error| disk_error("cannot write in the store's folder", &error);
    let mut tables = TableCopy::of(Space::is_journalled);
    while let Some(rows) = source.read_blocking(|view| tables.next(view))? {
        rebuild.load(rows)?;
    }

    let (dir, kept): (_, Vec<_>) =
        (config.dir.clone(), configured.iter().filter_map(|configured| Some(configured.label?.1)).collect());
    let text = [MOVED, if kept.is_empty() { WAY_BACK } else { NO_WAY_BACK }].concat();
    rebuild.write(move |txn| {
        for (id, record) in provider_table::all(txn)? {
            let location = if record.location.contains("://") {
                record.location
            } else {
                location::location_of(&dir.join(record.location).to_string_lossy())?
            };
            let state = if kept.contains(&id) || record.state == MemberState::Removed {
                record.state
            } else {
                MemberState::Copying
            };
            PROVIDERS.put(txn, &id, &ProviderRecord { name: record.name, location, state });
        }
        Ok(())
    })?;
    replace_durably(&LocalDisk, &data_folder::marker(config), text.as_bytes()).map_err(failed)?;
    let blob_store = BlobStore::assemble(
        config.clone(),
        rebuild.catalog.clone(),
        open::attach(config, &rebuild.catalog, &configured)?,
    )?;
    let outcome =
        blob_store.journal.admission.force_claim().and_then(|()| rebuild.finish(&blob_store, configured));
    blob_store.close();
    outcome.map(drop)
}

/// Refuses a wrong key, and a source that is older than its providers.
fn check_current(source: &Catalog, config: &Arc<Config>, configured: &[ConfiguredProvider]) -> Result<()> {
    let copies = open::attach(config, source, configured)?;
    let is_current = match source.read_blocking(settings::format)? {
        Some(FORMAT_VERSION) => {
            let Journal { admission, shipper, .. } = Journal::new(config, source, copies);
            let is_current = admission.is_current()?;
            if is_current {
                // The copies of logged packs do not move with the catalog.
                shipper.sync_logged_packs()?;
            }
            is_current
        }
        _ => copies.end()?.is_none() && upgrade::packs_newer_than(source, &copies.providers)?.is_none(),
    };
    let why =
        "the embedded catalog is older than its providers; start and stop its server once, and then move it";
    is_current.then_some(()).ok_or_else(|| Error::conflict(Conflict::Precondition, why))
}

fn is_taken() -> Error {
    Error::new(
        ErrorKind::AlreadyExists,
        "the shared catalog holds a repository already; give an empty database",
    )
}
