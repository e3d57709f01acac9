//! Providers joining and leaving a repository. Everything here blocks.

use std::{collections::BTreeMap, sync::Arc};

use blobferry_dsi::{Conflict, Error, ErrorKind, ProviderInfo, ProviderState, Result};

use super::membership::Membership;
use crate::{
    catalog::{Catalog, Durability, Txn},
    config::Config,
    engine::{
        journal::JournalMaintenance,
        packs::registry::PACKS,
        providers::{
            Given, Member, ProviderId, ProviderRecord, Providers, State, Wait, label, location,
            provider_table::{self, REPLICAS, ROSTER, check_room_for},
        },
        repository::RepositoryId,
    },
    random::random,
};

/// Adds, drains, lists and checks the providers of the repository.
pub(crate) struct ProviderAdmin {
    config: Arc<Config>,
    catalog: Catalog,
    providers: Arc<Providers>,
    repository: RepositoryId,
    membership: Arc<Membership>,
    journal: Arc<JournalMaintenance>,
}

impl ProviderAdmin {
    pub(crate) fn new(
        config: &Arc<Config>,
        catalog: &Catalog,
        providers: &Arc<Providers>,
        repository: RepositoryId,
        membership: &Arc<Membership>,
        journal: &Arc<JournalMaintenance>,
    ) -> Self {
        Self {
            config: config.clone(),
            catalog: catalog.clone(),
            providers: providers.clone(),
            repository,
            membership: membership.clone(),
            journal: journal.clone(),
        }
    }

    /// Fails if the repository has providers, and this server reaches none.
    pub(crate) fn require_a_provider(&self) -> Result<()> {
        let mut members = self.providers.members();
        // Another server that is starting may have listed one, and not labelled it yet.
        members.retain(|member| member.state() != State::Joining);
        let faults = members.iter().map(|member| Some((member, member.away()?.1)));
        let first = faults.collect::<Option<Vec<_>>>().and_then(|all| all.into_iter().next());
        let Some((member, error)) = first else { return Ok(()) };
        let mut why = self.out_of_reach(member, "this server", &error.to_string()).to_string();
        if member.provider().and_then(|provider| provider.label()).is_ok() {
            why += ". If its packs are there and only its file `repository` is lost or damaged, write this line into that: ";
            why += label::label(self.repository, member.id).trim_end();
        }
        Err(Error::conflict(Conflict::Precondition, why))
    }

    /// Takes up the providers of the catalog and those `given`, or refuses to start.
    pub(crate) fn start_providers(&self, given: Vec<Given>) -> Result<()> {
        let mut required = Vec::new();
        for given in given {
            let location = given.location.clone();
            match self.enrol(given, false)? {
                Some(member) => required.push(member.id),
                None => {
                    tracing::warn!(location, "a provider that was drained is still given; it is not used")
                }
            }
        }
        self.providers.refresh(&self.catalog)?;
        let members = self.providers.members();
        // The others were probed when they were attached.
        let given: Vec<_> = members.iter().filter(|member| required.contains(&member.id)).cloned().collect();
        self.providers.probe(&given, Wait::All);
        let away: Vec<_> = members.iter().filter_map(|member| Some((member, member.away()?.1))).collect();
        self.membership.beat()?;
        let peers = self.membership.peers_now()?;
        for (member, error) in away {
            let is_needed =
                member.state() != State::Joining && (required.contains(&member.id) || members.len() == 1);
            if is_needed || (!member.is_remote() && peers.any_reaches(member.id)) {
                return Err(self.out_of_reach(member, "this server", &error.to_string()));
            }
        }
        given.iter().try_for_each(|member| self.activate(member))?;
        for other in members.iter().filter(|member| !given.is_empty() && !required.contains(&member.id)) {
            let ProviderRecord { location, state: State::Active, .. } = other.record() else { continue };
            tracing::warn!(
                location,
                "a provider that is not given stays in use; only `blobferry provider --drain` removes one"
            );
        }
        let replicas = self.config.replicas;
        let check = move |txn: &mut Txn| {
            let (key, wanted) = ("replicas".to_owned(), replicas.map(std::num::NonZero::get));
            let before = REPLICAS.get(txn, &key)?;
            wanted.filter(|_| wanted != before).inspect(|wanted| REPLICAS.put(txn, &key, wanted));
            // With a provider draining and no other, the store must start so that one can be added.
            if replicas.is_some() || !ROSTER.any(txn, &())? { check_count(txn) } else { Ok(()) }
        };
        self.catalog.write(Durability::Synced, check).wait()?;
        self.providers.refresh(&self.catalog)
    }

    pub(crate) fn add_provider(&self, location: &str) -> Result<()> {
        if !location.contains("://") && !location.starts_with('/') {
            return Err(Error::new(ErrorKind::Invalid, "give a folder by its absolute path on the servers"));
        }
        let member = self.enrol(Given::parse(location, &self.config)?, true)?;
        let member = member
            .ok_or_else(|| Error::conflict(Conflict::LostRace, "the provider was removed meanwhile"))?;
        member.probe()?;
        self.activate(&member)?;
        self.providers.refresh(&self.catalog)?;
        self.journal.make_whole().unwrap_or_else(|error| tracing::warn!(%error, "the journal is behind"));
        Ok(())
    }

    /// Has the collector move everything off the provider with this name or location.
    pub(crate) fn drain_provider(&self, name: &str) -> Result<ProviderId> {
        let name = name.to_owned();
        let drain = self.catalog.write(Durability::Synced, move |txn| {
            let is_meant = |record: &ProviderRecord| {
                record.state != State::Removed
                    && (record.name == name || record.location == name.trim_end_matches('/'))
            };
            let found = provider_table::all(txn)?.into_iter().find(|(_, record)| is_meant(record));
            let (id, record) = found
                .ok_or_else(|| Error::new(ErrorKind::NotFound, format!("there is no provider {name:?}")))?;
            let state = if record.state == State::Copying { State::Copying } else { State::Draining };
            ROSTER.put(txn, &id, &ProviderRecord { state, ..record });
            check_count(txn).map(|()| id)
        });
        let id = drain.wait()?;
        self.providers.refresh(&self.catalog).map(|()| id)
    }

    pub(crate) fn describe_providers(&self) -> Result<Vec<ProviderInfo>> {
        self.providers.refresh(&self.catalog)?;
        let mut held = BTreeMap::<ProviderId, (u64, u64)>::new();
        self.catalog.for_each_sound_row(&PACKS, |_, pack| {
            for copy in pack.copies.into_iter().filter(|_| pack.size > 0) {
                let (packs, bytes) = held.entry(copy).or_default();
                (*packs, *bytes) = (*packs + 1, *bytes + u64::from(pack.size));
            }
            Ok(())
        })?;
        let describe = |(member, probe): (&Arc<Member>, Result<()>)| {
            let ProviderRecord { name, location, state } = member.record();
            let state = match state {
                State::Joining => ProviderState::Joining,
                State::Active => ProviderState::Active,
                _ => ProviderState::Draining,
            };
            let mut info = ProviderInfo::new(name, location, state);
            (info.packs, info.bytes) = held.get(&member.id).copied().unwrap_or_default();
            info.fault = probe.err().map(|error| error.to_string());
            info
        };
        let members = self.providers.members();
        let mut all: Vec<_> =
            members.iter().zip(self.providers.probe(&members, Wait::Prompt)).map(describe).collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(all)
    }

    /// Fails unless the catalog answers, and enough providers do for a new pack.
    pub(crate) fn check_providers(&self) -> Result<()> {
        self.providers.refresh(&self.catalog)?;
        let mut active = self.providers.members();
        active.retain(|member| member.state() == State::Active);
        let (reached, away): (Vec<_>, Vec<_>) =
            (active.iter().zip(self.providers.probe(&active, Wait::Prompt)))
                .map(|(member, probe)| probe.map_err(|error| member.name_in(&error)))
                .partition(Result::is_ok);
        if reached.len() >= self.providers.replicas(0) {
            return Ok(());
        }
        away.into_iter()
            .next()
            .unwrap_or_else(|| Err(Error::new(ErrorKind::Unavailable, "too few providers")))
    }

    /// Lists and labels a provider, unless both are done. `None` for one that was removed.
    fn enrol(
        &self,
        Given { location, provider, label, is_restoring }: Given,
        may_return: bool,
    ) -> Result<Option<Arc<Member>>> {
        let refuse = |why: &str| Error::conflict(Conflict::Precondition, format!("{location}: {why}"));
        self.providers.check_label(&location, label)?;
        let mut has_packs = false;
        let is_listed = |id| self.catalog.read_blocking(|view| Ok(ROSTER.get(view, &id)?.is_some()));
        if label.map_or(Ok(true), |(_, id)| is_listed(id).map(|is_listed| !is_listed && !is_restoring))? {
            provider.list(&mut |packs| {
                has_packs |= !packs.is_empty();
                Ok(())
            })?;
        }
        if has_packs && label.is_some() {
            return Err(refuse(
                "it is newer than the catalog; restore the backup again, and give this provider",
            ));
        }
        let (new_id, place) = (label.map_or_else(|| ProviderId(random()), |(_, id)| id), location.clone());
        let is_shared = self.catalog.is_shared();
        let enrol = self.catalog.write(Durability::Synced, move |txn| {
            let all = provider_table::all(txn)?;
            let is_same = |id, record: &ProviderRecord| {
                if label.is_some() {
                    id == new_id
                } else {
                    record.location == place && record.state != State::Removed
                }
            };
            let (id, mut record) =
                all.iter().find(|(id, record)| is_same(*id, record)).cloned().unwrap_or_else(|| {
                    let name = location::name_for(&place, new_id, |name| {
                        all.iter().any(|(_, other)| other.name == name && other.state != State::Removed)
                    });
                    (new_id, ProviderRecord { name, location: place.clone(), state: State::Joining })
                });
            if has_packs && record.state == State::Joining {
                return Err(Error::conflict(
                    Conflict::Precondition,
                    format!("{place}: there are packs, but no label that says whose"),
                ));
            }
            if may_return && label.is_some() && matches!(record.state, State::Draining | State::Removed) {
                record.state = State::Joining;
            }
            // A folder that has moved is found by its label. In a shared catalog, that is only where
            // this server has it. But a restored catalog must forget the original of a copy.
            if !is_shared || is_restoring {
                record.location = place.clone();
            }
            if !all.contains(&(id, record.clone())) {
                ROSTER.put(txn, &id, &record);
            }
            Ok((id, record))
        });
        let (id, record) = enrol.wait()?;
        if label.is_none() && record.state == State::Joining {
            provider
                .set_label(&label::label(self.repository, id))
                .map_err(|error| refuse(&error.to_string()))?;
        }
        let member = self.providers.insert(id, record, Ok(provider));
        Ok(Some(member).filter(|member| member.state() != State::Removed))
    }

    /// Puts a joining provider to use once every running server reaches it.
    fn activate(&self, member: &Member) -> Result<()> {
        if member.state() != State::Joining {
            return Ok(());
        }
        let (id, lacking) = (member.id, self.membership.meet_peers()?.one_that_lacks(member.id));
        let is_refused = lacking.is_some();
        let settle = self.catalog.write(Durability::Synced, move |txn| {
            let record = ROSTER.require(txn, &id)?;
            if record.state == State::Joining {
                // It may have been here before, so the collector is the one to remove it.
                ROSTER.put(
                    txn,
                    &id,
                    &ProviderRecord {
                        state: if is_refused { State::Draining } else { State::Active },
                        ..record
                    },
                );
            }
            Ok(())
        });
        settle.wait()?;
        lacking.map_or(Ok(()), |server| {
            Err(self.out_of_reach(
                member,
                &format!("the server {server}"),
                "it does not find the label there",
            ))
        })
    }

    fn out_of_reach(&self, member: &Member, who: &str, why: &str) -> Error {
        let rule = if self.catalog.is_shared() && !member.is_remote() {
            "; every server must reach a folder provider"
        } else {
            ""
        };
        Error::conflict(
            Conflict::Precondition,
            format!("{who} cannot use the provider {}: {why}{rule}", member.record().location),
        )
    }
}

/// Refuses a roster on which the repository's replicas do not fit.
fn check_count(txn: &mut Txn) -> Result<()> {
    check_room_for(txn, REPLICAS.get(txn, &"replicas".to_owned())?.unwrap_or(1))
}
