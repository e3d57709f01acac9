//! Rebuilding a catalog from the journal on its providers. Everything here blocks.

use std::{collections::BTreeMap, sync::Arc};

use blobferry_dsi::{Conflict, Error, ErrorKind, Result};

use super::{blob_store::Core, open, rebuild::Rebuild};
use crate::{
    catalog::{Changes, Store, View},
    config::Config,
    engine::{
        blobs::BlobId,
        journal::{Copies, Journal, Reach, replay},
        packs::registry::PACKS,
        providers::{
            Given, ProviderId, ProviderRecord, Providers, State, attach, location::OWN_FOLDER,
            provider_table::ROSTER,
        },
        repository::{Identity, advice::recovery_advice, data_key},
        scrub::damage,
    },
    recover::{RecoverOptions, Recovered},
};

/// Each further reading needs the journal to have grown, or to have named another provider.
const MAX_READINGS: usize = 8;

type Roster = BTreeMap<ProviderId, ProviderRecord>;

/// See [`crate::BlobBackend::recover`].
pub(crate) fn recover(
    config: Config,
    options: &RecoverOptions,
    name: impl Fn(&dyn View, BlobId) -> Result<String>,
) -> Result<Recovered> {
    let given = match &config.providers[..] {
        [] => vec![Given::own_folder(&config)?],
        texts => texts.iter().map(|text| Given::parse(text, &config)).collect::<Result<_>>()?,
    };
    recover_on(config, open::open_store, given, options, name)
}

/// A dry run does not call `open_store`.
pub(crate) fn recover_on(
    config: Config,
    open_store: impl FnOnce(&Config) -> Result<Arc<dyn Store>>,
    given: Vec<Given>,
    options: &RecoverOptions,
    name: impl Fn(&dyn View, BlobId) -> Result<String>,
) -> Result<Recovered> {
    let config = Arc::new(config);
    let copies = attach(&config, &given)?;
    let reader = Reader { config: &config, given: &given, options };
    if options.dry_run {
        return reader.read(&copies, None).map(|(reach, left_out)| report(reach, &left_out));
    }
    let rebuild = Rebuild::begin("recover", open_store(&config)?)?.ok_or_else(|| {
        Error::new(
            ErrorKind::AlreadyExists,
            format!("the store has a catalog; to replace it, {}", recovery_advice(&config)),
        )
    })?;
    let core = Core::assemble(config.clone(), rebuild.catalog.clone(), copies)?;
    let outcome = reader.load_and_seize(&core.journal, &rebuild).and_then(|mut report| {
        report.missing_chunks = rebuild.finish(&core, given)?;
        if report.missing_chunks > 0 {
            report.damaged = damage::marked_versions(&core.catalog, name)?;
        }
        Ok(report)
    });
    core.close();
    outcome
}

/// Learns the repository from the labels, and the data key from the providers.
fn attach(config: &Arc<Config>, given: &[Given]) -> Result<Copies> {
    let mut repository = None;
    for Given { location, label, .. } in given {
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
            let why = format!("{location} belongs to another repository than {}", given[0].location);
            return Err(Error::conflict(Conflict::Precondition, why));
        }
    }
    let repository = repository.ok_or(ErrorKind::Invalid)?;
    let providers = Arc::new(Providers::new(config.clone(), repository));
    attach::attach_given(&providers, given, &[])?;
    let in_clear = Copies::new(providers.clone(), Identity::new(repository, None));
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
    Ok(Copies::new(providers, Identity::new(repository, cipher)))
}

struct Reader<'a> {
    config: &'a Config,
    given: &'a [Given],
    options: &'a RecoverOptions,
}

impl Reader<'_> {
    /// Claims the providers only once all is loaded, so that a recovery which fails deposes no catalog.
    fn load_and_seize(&self, journal: &Journal, rebuild: &Rebuild) -> Result<Recovered> {
        let copies = &journal.copies;
        for _ in 0..MAX_READINGS {
            let (reach, left_out) = self.read(copies, Some(rebuild))?;
            if let Some(gap) = reach.gap.as_ref().filter(|_| !self.options.accept_loss) {
                let why = format!(
                    "the journal can be read only up to {}: {gap}. The providers are unchanged. Give a provider \
                     that has the rest, or run again with --accept-loss to go on from that time",
                    reach.time
                );
                return Err(Error::new(ErrorKind::Damaged, why));
            }
            self.give_up_providers(rebuild, &left_out)?;
            journal.admission.seize()?;
            if copies.end()? == reach.end_of_listing {
                return Ok(report(reach, &left_out));
            }
        }
        Err(keeps_changing())
    }

    /// Also returns the repository's providers that are not used.
    fn read(&self, copies: &Copies, target: Option<&Rebuild>) -> Result<(Reach, Roster)> {
        let take = |roster: &mut Option<Roster>, changes: Changes| {
            if roster.is_none() {
                target.map(Rebuild::clear).transpose()?;
            }
            let roster = roster.get_or_insert_default();
            roster.extend(
                ROSTER.changed_in(&changes)?.into_iter().filter_map(|(id, record)| Some((id, record?))),
            );
            target.map_or(Ok(()), |rebuild| rebuild.load(changes))
        };
        for _ in 0..MAX_READINGS {
            let found = replay::read_history(copies, |roster, changes, (done, total)| {
                self.options.progress.iter().for_each(|show| show(done, total));
                take(roster, changes)
            });
            let no_checkpoint =
                "no checkpoint of the journal can be read; give another provider, or restore a backup";
            let (mut reach, mut roster) =
                found?.ok_or_else(|| Error::new(ErrorKind::Damaged, no_checkpoint))?;
            replay::read_tail(copies, &self.config.dir, &mut reach, |changes| take(&mut roster, changes))?;
            let mut roster = roster.unwrap_or_default();
            let is_known = |name: &&String| roster.values().any(|record| record.name == **name);
            if let Some(name) = self.config.lost_providers.iter().find(|name| !is_known(name)) {
                return Err(Error::new(
                    ErrorKind::Invalid,
                    format!("--lost {name}: the repository has no provider of that name"),
                ));
            }
            if !self.attach_others(&copies.providers, &roster) {
                roster.retain(|id, record| {
                    record.state != State::Removed && copies.providers.member(*id).is_none()
                });
                return Ok((reach, roster));
            }
        }
        Err(keeps_changing())
    }

    /// Takes up the providers of `roster` that were not given and are in reach. Returns whether there were
    /// any. If one that was given is not in its old place, it may be a copy, and the others the originals.
    fn attach_others(&self, providers: &Providers, roster: &Roster) -> bool {
        let is_in_place = |given: &Given| {
            given
                .label
                .and_then(|(_, id)| roster.get(&id))
                .is_some_and(|record| record.location == given.location)
        };
        let are_in_place =
            self.given.iter().all(is_in_place) && self.given.iter().any(|given| given.location != OWN_FOLDER);
        let others = roster.iter().filter(|(_, record)| {
            record.state != State::Removed
                && !self.config.lost_providers.contains(&record.name)
                && (are_in_place || record.location == OWN_FOLDER)
        });
        others.filter(|(id, record)| providers.attach_if_in_reach(**id, record)).count() > 0
    }

    /// Takes providers off the roster, unless that loses data and they were not named as lost.
    fn give_up_providers(&self, rebuild: &Rebuild, left_out: &Roster) -> Result<()> {
        if left_out.is_empty() {
            return Ok(());
        }
        rebuild.catalog.for_each_sound_row(&PACKS, |_, pack| {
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
                ROSTER.put(txn, id, &ProviderRecord { state: State::Removed, ..record.clone() });
            }
            Ok(())
        })
    }
}

fn report(reach: Reach, left_out: &Roster) -> Recovered {
    Recovered {
        time: reach.time.into(),
        gap: reach.gap,
        providers_left_out: left_out.values().map(|record| record.location.clone()).collect(),
        missing_chunks: 0,
        damaged: Default::default(),
    }
}

fn keeps_changing() -> Error {
    Error::conflict(Conflict::Busy, "the journal keeps changing; stop all servers of the repository")
}
