//! Restores a backup of the catalog over providers that have changed since it was made.

use std::{io::Read, sync::Arc};

use blobferry_dsi::{Error, ErrorKind, Result};

use super::{blob_store::BlobStore, open, rebuild::Rebuild};
use crate::{
    catalog::{Changes, Order, Space, Txn, dump},
    config::Config,
    encoding::Timestamp,
    engine::{
        blobs::{records::BLOBS, versions},
        journal::{JournalCopies, replay},
        providers::{
            MemberState, ProviderId, ProviderRecord,
            location::OWN_FOLDER,
            provider_table::{self, PROVIDERS},
        },
        repository::advice,
    },
};

/// See [`crate::BlobBackend::restore`]. Blocks.
pub(crate) fn restore(config: Config, backup: impl Read) -> Result<u64> {
    let config = Arc::new(config);
    let has_catalog =
        format!("the store has a catalog; to replace it, {}", advice::replacing(&config, "restore"));
    let rebuild = Rebuild::begin("restore", open::open_store(&config)?)?
        .ok_or_else(|| Error::new(ErrorKind::AlreadyExists, has_catalog))?;
    rebuild.clear()?;
    let time = dump::load(backup, |rows| rebuild.load(rows))?;
    let configured = open::configured_providers(&config, rebuild.catalog.store())?;
    let ids: Vec<_> = configured.iter().filter_map(|configured| Some(configured.label?.1)).collect();
    let lost = config.lost_providers.clone();
    rebuild.write(move |txn| require_all_providers(txn, &ids, &lost))?;
    let copies = open::attach(&config, &rebuild.catalog, &configured)?;
    let blob_store = BlobStore::assemble(config, rebuild.catalog.clone(), copies)?;
    let lost = (blob_store.journal.admission.force_claim())
        .and_then(|()| apply_newer_records(&blob_store.journal.copies, &rebuild, time))
        .and_then(|()| rebuild.finish(&blob_store, configured));
    blob_store.close();
    lost
}

/// Takes from the journal what a backup of this `time` must not undo: used version numbers, accounts, and
/// revoked shares. A backup of format 1 has no time, and is older than any journal.
fn apply_newer_records(copies: &JournalCopies, rebuild: &Rebuild, time: Option<Timestamp>) -> Result<()> {
    let read = replay::read_history(copies, |access: &mut Changes, mut changes, _| {
        let blobs = BLOBS.changed_in(&changes)?;
        for space in [Space::Accounts, Space::Shares] {
            let rows = access.entry(space).or_default();
            for (key, value) in changes.remove(&space).unwrap_or_default() {
                if value.is_some() {
                    rows.insert(key, value)
                } else {
                    rows.remove(&key)
                };
            }
        }
        if blobs.is_empty() {
            Ok(())
        } else {
            rebuild.write(move |txn| versions::skip_numbers_of(txn, &blobs))
        }
    });
    let Some((readable, mut access)) = read?.filter(|(readable, _)| Some(readable.time) >= time) else {
        tracing::warn!(
            "the providers have no journal from after the backup, so users and shares are as they were then"
        );
        return Ok(());
    };
    tracing::warn!(
        "the journal goes up to {}; files and versions that are newer than the backup are given up",
        readable.time
    );
    rebuild.catalog.read_blocking(|view| {
        let keys =
            |space| Ok::<_, Error>(view.scan(space, &[], None, Order::Ascending, usize::MAX)?.into_iter());
        let accounts = access.entry(Space::Accounts).or_default();
        keys(Space::Accounts)?.for_each(|(key, _)| _ = accounts.entry(key).or_default());
        // A share that is newer than the backup may be of a file that the backup lacks.
        let mut current = access.remove(&Space::Shares).unwrap_or_default();
        let shares = keys(Space::Shares)?.map(|(key, _)| current.remove_entry(&key).unwrap_or((key, None)));
        access.insert(Space::Shares, shares.collect());
        Ok(())
    })?;
    rebuild.load(access)
}

/// Requires each provider of the backup to be given or declared lost. The restored catalog will own its
/// providers, and one that the backup merely names may belong to a repository that is only stopped.
fn require_all_providers(txn: &mut Txn, configured: &[ProviderId], lost: &[String]) -> Result<()> {
    let provider_records = provider_table::all(txn)?;
    if let Some(name) =
        lost.iter().find(|name| !provider_records.iter().any(|(_, record)| record.name == **name))
    {
        return Err(Error::new(
            ErrorKind::Invalid,
            format!("--lost {name}: the backup has no provider of that name"),
        ));
    }
    for (id, record) in provider_records {
        if lost.contains(&record.name) || (record.state == MemberState::Joining && !configured.contains(&id))
        {
            PROVIDERS.put(txn, &id, &ProviderRecord { state: MemberState::Removed, ..record });
        } else if record.state != MemberState::Removed
            && record.location != OWN_FOLDER
            && !configured.contains(&id)
        {
            let ProviderRecord { name, location, .. } = record;
            let why = format!(
                "the backup has the provider {name}; give it as --provider {location}, or as --lost {name}"
            );
            return Err(Error::new(ErrorKind::Invalid, why));
        }
    }
    Ok(())
}
