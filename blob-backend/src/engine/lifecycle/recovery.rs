//! Rebuilds a catalog from the journal on its providers. Everything here blocks.

use std::{collections::BTreeMap, sync::Arc};

use blobferry_dsi::{Conflict, Error, ErrorKind, Result};

use super::{blob_store::BlobStore, open, rebuild::Rebuild};
use crate::{
    catalog::{Changes, Store, View},
    config::Config,
    engine::{
        blobs::BlobId,
        journal::{Journal, JournalCopies, ReadableEnd, replay},
        packs::registry::PACKS,
        providers::{
            ConfiguredProvider, MemberState, ProviderId, ProviderRecord, Providers, attach,
            location::OWN_FOLDER, provider_table::PROVIDERS,
        },
        repository::{Identity, advice::recovery_advice, data_key},
        scrub::damage,
    },
    recover::{RecoverOptions, Recovered},
};

/// The journal is read again only if it has grown, or has named another provider.
const MAX_READINGS: usize = 8;

type ProviderRecords = BTreeMap<ProviderId, ProviderRecord>;

/// See [`crate::BlobBackend::recover`].
pub(crate) fn recover(
    config: Config,
    options: &RecoverOptions,
    name: impl Fn(&dyn View, BlobId) -> Result<String>,
) -> Result<Recovered> {
    let configured = match &config.providers[..] {
        [] => vec![ConfiguredProvider::own_folder(&config)?],
        texts => texts.iter().map(|text| ConfiguredProvider::parse(text, &config)).collect::<Result<_>>()?,
    };
    recover_on(config, open::open_store, configured, options, name)
}

/// Like [`recover`], on these providers and this catalog. A dry run does not call `open_store`.
pub(crate) fn recover_on(
    config: Config,
    open_store: impl FnOnce(&Config) -> Result<Arc<dyn Store>>,
    configured: Vec<ConfiguredProvider>,
    options: &RecoverOptions,
    name: impl Fn(&dyn View, BlobId) -> Result<String>,
) -> Result<Recovered> {
    let config = Arc::new(config);
    let copies = attach(&config, &configured)?;
    let reader = Reader { config: &config, configured: &configured, options };
    if options.dry_run {
        return reader.read(&copies, None).map(|(readable, left_out)| report(readable, &left_out));
    }
    let rebuild = Rebuild::begin("recover", open_store(&config)?)?.ok_or_else(|| {
        Error::new(
            ErrorKind::AlreadyExists,
            format!("the store has a catalog; to replace it, {}", recovery_advice(&config)),
        )
    })?;
    let blob_store = BlobStore::assemble(config.clone(), rebuild.catalog.clone(), copies)?;
    let outcome = reader.load_and_claim(&blob_store.journal, &rebuild).and_then(|mut report| {
        report.missing_chunks = rebuild.finish(&blob_store, configured)?;
        if report.missing_chunks > 0 {
            report.damaged = damage::marked_versions(&blob_store.catalog, name)?;
        }
        Ok(report)
    });
    blob_store.close();
    outcome
}

/// Learns the repository from the labels, and the data key from the providers.
fn attach(config: &Arc<Config>, configured: &[ConfiguredProvider]) -> Result<JournalCopies> {
    let mut repository = None;
    for ConfiguredProvider { location, label, .. } in configured {
        let Some((id, _)) = label else {
            let why = match location.as_str() {
                OWN_FOLDER => {
                    format!(
                        "{} has no labelled provider of its own; give the providers by --provider",
                        config.dir.display()
                    )
                }
                _ => format!("{location} is no provider of a repository: it has no label"),
            };
            return Err(Error::new(ErrorKind::NotFound, why));
        };
        if *repository.get_or_insert(*id) != *id {
            let why = format!("{location} belongs to another repository than {}", configured[0].location);
            return Err(Error::conflict(Conflict::Precondition, why));
        }
    }
    let repository = repository.ok_or(ErrorKind::Invalid)?;
    let providers = Arc::new(Providers::new(config.clone(), repository));
    attach::attach_configured(&providers, configured, &[])?;
    let in_clear = JournalCopies::new(providers.clone(), Identity::new(repository, None));
    if in_clear.end()?.is_none() {
        let why =
            "the providers have no journal, as in a store of format 1; give its catalog, or restore a backup";
        return Err(Error::new(ErrorKind::NotFound, why));
    }
    let keys = in_clear.wrapped_keys()?;
    if keys.is_empty() && config.key.is_some() {
        let why = "the providers have no data key. If the store is not encrypted, leave out --key-file; \
                   otherwise give another provider, or restore a backup";
        return Err(Error::new(ErrorKind::NotFound, why));
    }
    let cipher = data_key::unlock(config, &keys)?;
    Ok(JournalCopies::new(providers, Identity::new(repository, cipher)))
}

struct Reader<'a> {
    config: &'a Config,
    configured: &'a [ConfiguredProvider],
    options: &'a RecoverOptions,
}

impl Reader<'_> {
    /// Claims the providers only once all is loaded, so that a failed recovery does not take them from
    /// another catalog.
    fn load_and_claim(&self, journal: &Journal, rebuild: &Rebuild) -> Result<Recovered> {
        let copies = &journal.copies;
        for _ in 0..MAX_READINGS {
            let (readable, left_out) = self.read(copies, Some(rebuild))?;
            if let Some(gap) = readable.gap.as_ref().filter(|_| !self.options.accept_loss) {
                let why = format!(
                    "the journal can be read only up to {}: {gap}. The providers are unchanged. Give a provider \
                     that has the rest, or run again with --accept-loss to go on from that time",
                    readable.time
                );
                return Err(Error::new(ErrorKind::Damaged, why));
            }
            self.give_up_providers(rebuild, &left_out)?;
            journal.admission.force_claim()?;
            if copies.end()? == readable.end_of_listing {
                return Ok(report(readable, &left_out));
            }
        }
        Err(keeps_changing())
    }

    /// Reads the journal, into `target` if there is one. Also returns the repository's providers that are not
    /// used.
    fn read(
        &self,
        copies: &JournalCopies,
        target: Option<&Rebuild>,
    ) -> Result<(ReadableEnd, ProviderRecords)> {
        let take = |provider_records: &mut Option<ProviderRecords>, changes: Changes| {
            if provider_records.is_none() {
                target.map(Rebuild::clear).transpose()?;
            }
            let provider_records = provider_records.get_or_insert_default();
            provider_records.extend(
                PROVIDERS.changed_in(&changes)?.into_iter().filter_map(|(id, record)| Some((id, record?))),
            );
            target.map_or(Ok(()), |rebuild| rebuild.load(changes))
        };
        for _ in 0..MAX_READINGS {
            let found = replay::read_history(copies, |provider_records, changes, (done, total)| {
                self.options.progress.iter().for_each(|show| show(done, total));
                take(provider_records, changes)
            });
            let no_checkpoint =
                "no checkpoint of the journal can be read; give another provider, or restore a backup";
            let (mut readable, mut provider_records) =
                found?.ok_or_else(|| Error::new(ErrorKind::Damaged, no_checkpoint))?;
            replay::read_tail(copies, &self.config.dir, &mut readable, |changes| {
                take(&mut provider_records, changes)
            })?;
            let mut provider_records = provider_records.unwrap_or_default();
            let is_known = |name: &&String| provider_records.values().any(|record| record.name == **name);
            if let Some(name) = self.config.lost_providers.iter().find(|name| !is_known(name)) {
                return Err(Error::new(
                    ErrorKind::Invalid,
                    format!("--lost {name}: the repository has no provider of that name"),
                ));
            }
            if !self.attach_others(&copies.providers, &provider_records) {
                provider_records.retain(|id, record| {
                    record.state != MemberState::Removed && copies.providers.member(*id).is_none()
                });
                return Ok((readable, provider_records));
            }
        }
        Err(keeps_changing())
    }

    /// Attaches the reachable providers of `provider_records` that were not configured, and returns whether
    /// there were any. If a configured one is not at its recorded location, it may be a copy, so the others,
    /// which may be originals, are left alone.
    fn attach_others(&self, providers: &Providers, provider_records: &ProviderRecords) -> bool {
        let is_in_place = |configured: &ConfiguredProvider| {
            configured
                .label
                .and_then(|(_, id)| provider_records.get(&id))
                .is_some_and(|record| record.location == configured.location)
        };
        let are_in_place = self.configured.iter().all(is_in_place)
            && self.configured.iter().any(|configured| configured.location != OWN_FOLDER);
        let others = provider_records.iter().filter(|(_, record)| {
            record.state != MemberState::Removed
                && !self.config.lost_providers.contains(&record.name)
                && (are_in_place || record.location == OWN_FOLDER)
        });
        others.filter(|(id, record)| providers.attach_if_reachable(**id, record)).count() > 0
    }

    /// Marks the `left_out` providers as removed. Fails if that loses data and they were not named as lost.
    fn give_up_providers(&self, rebuild: &Rebuild, left_out: &ProviderRecords) -> Result<()> {
        if left_out.is_empty() {
            return Ok(());
        }
        rebuild.catalog.for_each_valid_row(&PACKS, |_, pack| {
            let holders: Option<Vec<_>> = pack.copies.iter().map(|id| left_out.get(id)).collect();
            let needed = holders.into_iter().flatten().find(|record| !self.config.lost_providers.contains(&record.name));
            let Some(ProviderRecord { name, location, .. }) = needed.filter(|_| pack.live_bytes > 0) else {
                return Ok(());
            };
            let why = format!(
                "the provider {name} has data that those given lack; give it as --provider {location}, or as --lost {name}"
            );
            Err(Error::new(ErrorKind::Invalid, why))
        })?;
        let left_out = left_out.clone();
        rebuild.write(move |txn| {
            for (id, record) in &left_out {
                PROVIDERS.put(txn, id, &ProviderRecord { state: MemberState::Removed, ..record.clone() });
            }
            Ok(())
        })
    }
}

fn report(readable: ReadableEnd, left_out: &ProviderRecords) -> Recovered {
    Recovered {
        time: readable.time.into(),
        gap: readable.gap,
        providers_left_out: left_out.values().map(|record| record.location.clone()).collect(),
        missing_chunks: 0,
        damaged: Default::default(),
    }
}

fn keeps_changing() -> Error {
    Error::conflict(Conflict::Busy, "the journal keeps changing; stop all servers of the repository")
}
