//! Moving an embedded repository onto a shared catalog and other providers.
//!
//! The catalog is copied as a backup is restored. The old providers are then drained, without a
//! change to them, so a rerun goes on where the last one stopped and the old store stays whole.

use std::{fs, io::Seek, io::Write, path::PathBuf};

use blobferry_dsi::{Error, ErrorKind, Result, ScrubReport};

use super::{
    BlobId, Core, Effort, open,
    providers::{
        Given, State,
        roster::{self, ProviderRecord, ROSTER},
    },
    repository,
};
use crate::{
    Config,
    catalog::{Catalog, Durability, Space, View, dump},
    disk_error,
};

const MOVED: &str = "This repository has moved to a shared catalog, and is not used here any more.\n";
const NO_WAY_BACK: &str = "That catalog changes the packs, so this one must never be used again.\n";
const WAY_BACK: &str =
    "To go back to it as it was before the move, give that catalog up and delete this file.\n";

pub(super) fn marker(config: &Config) -> PathBuf {
    config.dir.join("MOVED")
}

pub(super) fn has_moved(config: &Config) -> bool {
    marker(config).exists()
}

/// See [`crate::BlobBackend::migrate`]. Blocks.
pub(crate) fn migrate(
    config: Config,
    name: impl Fn(&dyn View, BlobId) -> Result<String>,
) -> Result<ScrubReport> {
    if config.catalog.is_none() || config.providers.is_empty() {
        return Err(Error::new(ErrorKind::Invalid, "give the catalog and the providers to move to"));
    }
    if !config.dir.join("catalog.redb").exists() {
        return Err(Error::new(
            ErrorKind::NotFound,
            format!("there is no embedded repository in {}", config.dir.display()),
        ));
    }
    // It stays open, so that no server starts on it meanwhile.
    let source = Catalog::new(open::open_embedded(&config)?)?;
    let outcome = move_from(&source, config, name);
    source.close();
    outcome
}

fn move_from(
    source: &Catalog,
    config: Config,
    name: impl Fn(&dyn View, BlobId) -> Result<String>,
) -> Result<ScrubReport> {
    let store = open::open_store(&config)?;
    let given = open::given_providers(&config, &*store)?;
    let own = repository::open(&config, source, &given)?.repository;
    let target = Catalog::new(store)?;
    let identity = copy_catalog(source, &target, &config, &given)
        .and_then(|()| repository::open(&config, &target, &given));
    let identity =
        identity.and_then(|identity| if identity.repository == own { Ok(identity) } else { Err(is_taken()) });
    let core = Core::start(config, target.clone(), identity.inspect_err(|_| target.close())?, given)?;
    let is_drained = || core.providers.members().iter().all(|member| member.state() != State::Copying);
    let round = || core.collect(Effort::Thorough, |_| Ok(())).and_then(|_| core.scrub(&name));
    // The scrub clears the marks of chunks that an earlier run could not read, and so frees them to move.
    let moved =
        round().and_then(|report| if report.is_clean() && !is_drained() { round() } else { Ok(report) });
    let is_drained = is_drained();
    core.close();
    let mut report = moved?;
    if !is_drained {
        report.add_fault("some packs could not be moved, so the old providers are still needed".to_owned());
    }
    Ok(report)
}

fn copy_catalog(source: &Catalog, target: &Catalog, config: &Config, given: &[Given]) -> Result<()> {
    if target.read_blocking(repository::exists)? {
        // Without the marker, the source may have changed since it was copied.
        return if has_moved(config) { Ok(()) } else { Err(is_taken()) };
    }
    // A run that was cut off just after it made the marker has left its rows.
    if has_moved(config) && !target.read_blocking(|view| ROSTER.any(view, &()))? {
        let why = format!(
            "the repository has moved to another catalog; give that, or see {}",
            marker(config).display()
        );
        return Err(Error::new(ErrorKind::Conflict, why));
    }
    let failed = |error| disk_error("cannot write in the store's folder", &error);
    let mut copy = tempfile::tempfile_in(&config.dir).map_err(failed)?;
    source.read_blocking(|view| dump::dump(view, |piece| copy.write_all(&piece).map_err(failed)))?;
    copy.rewind().map_err(failed)?;
    let settings = dump::load(target, std::io::BufReader::new(copy))?;

    let (dir, kept): (_, Vec<_>) =
        (config.dir.clone(), given.iter().filter_map(|given| Some(given.label?.1)).collect());
    let text = [MOVED, if kept.is_empty() { WAY_BACK } else { NO_WAY_BACK }].concat();
    let retire = target.write(Durability::Synced, move |txn| {
        for (id, record) in ROSTER.page(txn, &(), None, usize::MAX)? {
            let location = if record.location.contains("://") {
                record.location
            } else {
                roster::location_of(&dir.join(record.location).to_string_lossy())?
            };
            let state = if kept.contains(&id) || record.state == State::Removed {
                record.state
            } else {
                State::Copying
            };
            ROSTER.put(txn, &id, &ProviderRecord { name: record.name, location, state });
        }
        Ok(())
    });
    retire.wait()?;
    let marker = marker(config);
    fs::write(&marker, text)
        .and_then(|()| fs::File::open(&marker)?.sync_all())
        .and_then(|()| crate::provider::sync_dir(&config.dir))
        .map_err(failed)?;
    dump::put_rows(target, Durability::Synced, Space::Settings, settings)
}

fn is_taken() -> Error {
    Error::new(
        ErrorKind::AlreadyExists,
        "the shared catalog holds a repository already; give an empty database",
    )
}
