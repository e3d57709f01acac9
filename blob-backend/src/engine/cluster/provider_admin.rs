//! Adds providers to a repository, and drains them from it. Everything here blocks.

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
            ConfiguredProvider, Member, MemberState, ProviderId, ProviderRecord, Providers, Wait, label,
            location,
            provider_table::{self, PROVIDERS, REPLICAS, require_providers_for},
        },
        repository::RepositoryId,
    },
    random::random_bytes,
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
        members.retain(|member| member.state() != MemberState::Joining);
        let faults = members.iter().map(|member| Some((member, member.outage()?.1)));
        let first = faults.collect::<Option<Vec<_>>>().and_then(|all| all.into_iter().next());
        let Some((member, error)) = first else { return Ok(()) };
        let mut why = self.unreachable_error(member, "this server", &error.to_string()).to_string();
        if member.provider().and_then(|provider| provider.label()).is_ok() {
            why += ". If its packs are there and only its file `repository` is lost or damaged, write this line into that: ";
            why += label::label(self.repository, member.id).trim_end();
        }
        Err(Error::conflict(Conflict::Precondition, why))
    }

    /// Registers the `configured` providers and attaches those of the catalog. Fails if the server must not
    /// start with them.
    pub(crate) fn start_providers(&self, configured: Vec<ConfiguredProvider>) -> Result<()> {
        let mut required = Vec::new();
        for configured in configured {
            let location = configured.location.clone();
            match self.enroll(configured, false)? {
                Some(member) => required.push(member.id),
                None => {
                    tracing::warn!(location, "a provider that was drained is still given; it is not used")
                }
            }
        }
        self.providers.refresh(&self.catalog)?;
        let members = self.providers.members();
        // The others were probed when they were attached.
        let configured: Vec<_> =
            members.iter().filter(|member| required.contains(&member.id)).cloned().collect();
        self.providers.probe(&configured, Wait::All);
        let away: Vec<_> = members.iter().filter_map(|member| Some((member, member.outage()?.1))).collect();
        self.membership.send_heartbeat()?;
        let peers = self.membership.last_heartbeats()?;
        for (member, error) in away {
            let is_needed = member.state() != MemberState::Joining
                && (required.contains(&member.id) || members.len() == 1);
            if is_needed || (!member.is_remote() && peers.any_can_reach(member.id)) {
                return Err(self.unreachable_error(member, "this server", &error.to_string()));
            }
        }
        configured.iter().try_for_each(|member| self.activate(member))?;
        for other in members.iter().filter(|member| !configured.is_empty() && !required.contains(&member.id))
        {
            let ProviderRecord { location, state: MemberState::Active, .. } = other.record() else {
                continue;
            };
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
            if replicas.is_some() || !PROVIDERS.any(txn, &())? {
                require_enough_providers(txn)
            } else {
                Ok(())
            }
        };
        self.catalog.write(Durability::Synced, check).wait()?;
        self.providers.refresh(&self.catalog)
    }

    pub(crate) fn add_provider(&self, location: &str) -> Result<()> {
        if !location.contains("://") && !location.starts_with('/') {
            return Err(Error::new(ErrorKind::Invalid, "give a folder by its absolute path on the servers"));
        }
        let member = self.enroll(ConfiguredProvider::parse(location, &self.config)?, true)?;
        let member = member
            .ok_or_else(|| Error::conflict(Conflict::LostRace, "the provider was removed meanwhile"))?;
        member.probe()?;
        self.activate(&member)?;
        self.providers.refresh(&self.catalog)?;
        self.journal
            .ensure_recoverable()
            .unwrap_or_else(|error| tracing::warn!(%error, "the journal is behind"));
        Ok(())
    }

    /// Marks the provider with this name or location as draining, so that the collector moves everything off
    /// it.
    pub(crate) fn drain_provider(&self, name: &str) -> Result<ProviderId> {
        let name = name.to_owned();
        let drain = self.catalog.write(Durability::Synced, move |txn| {
            let is_meant = |record: &ProviderRecord| {
                record.state != MemberState::Removed
                    && (record.name == name || record.location == name.trim_end_matches('/'))
            };
            let found = provider_table::all(txn)?.into_iter().find(|(_, record)| is_meant(record));
            let (id, record) = found
                .ok_or_else(|| Error::new(ErrorKind::NotFound, format!("there is no provider {name:?}")))?;
            let state = if record.state == MemberState::Copying {
                MemberState::Copying
            } else {
                MemberState::Draining
            };
            PROVIDERS.put(txn, &id, &ProviderRecord { state, ..record });
            require_enough_providers(txn).map(|()| id)
        });
        let id = drain.wait()?;
        self.providers.refresh(&self.catalog).map(|()| id)
    }

    pub(crate) fn describe_providers(&self) -> Result<Vec<ProviderInfo>> {
        self.providers.refresh(&self.catalog)?;
        let mut held = BTreeMap::<ProviderId, (u64, u64)>::new();
        self.catalog.for_each_valid_row(&PACKS, |_, pack| {
            for copy in pack.copies.into_iter().filter(|_| pack.size > 0) {
                let (packs, bytes) = held.entry(copy).or_default();
                (*packs, *bytes) = (*packs + 1, *bytes + u64::from(pack.size));
            }
            Ok(())
        })?;
        let describe = |(member, probe): (&Arc<Member>, Result<()>)| {
            let ProviderRecord { name, location, state } = member.record();
            let state = match state {
                MemberState::Joining => ProviderState::Joining,
                MemberState::Active => ProviderState::Active,
                _ => ProviderState::Draining,
            };
            let mut info = ProviderInfo::new(name, location, state);
            (info.packs, info.bytes) = held.get(&member.id).copied().unwrap_or_default();
            info.fault = probe.err().map(|error| error.to_string());
            info
        };
        let members = self.providers.members();
        let mut all: Vec<_> =
            members.iter().zip(self.providers.probe(&members, Wait::Briefly)).map(describe).collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(all)
    }

    /// Fails unless the catalog answers, and enough providers answer to store a new pack.
    pub(crate) fn check_providers(&self) -> Result<()> {
        self.providers.refresh(&self.catalog)?;
        let mut active = self.providers.members();
        active.retain(|member| member.state() == MemberState::Active);
        let (reached, away): (Vec<_>, Vec<_>) =
            (active.iter().zip(self.providers.probe(&active, Wait::Briefly)))
                .map(|(member, probe)| probe.map_err(|error| member.annotate(&error)))
                .partition(Result::is_ok);
        if reached.len() >= self.providers.replicas(0) {
            return Ok(());
        }
        away.into_iter()
            .next()
            .unwrap_or_else(|| Err(Error::new(ErrorKind::Unavailable, "too few providers")))
    }

    /// Adds a provider to the catalog and writes its label, unless both are done. Returns `None` for a
    /// provider that was removed.
    fn enroll(
        &self,
        ConfiguredProvider { location, provider, label, is_restoring }: ConfiguredProvider,
        may_return: bool,
    ) -> Result<Option<Arc<Member>>> {
        let refuse = |why: &str| Error::conflict(Conflict::Precondition, format!("{location}: {why}"));
        self.providers.check_label(&location, label)?;
        let mut has_packs = false;
        let is_listed = |id| self.catalog.read_blocking(|view| Ok(PROVIDERS.get(view, &id)?.is_some()));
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
        let (new_id, place) =
            (label.map_or_else(|| ProviderId(random_bytes()), |(_, id)| id), location.clone());
        let is_shared = self.catalog.is_shared();
        let enroll = self.catalog.write(Durability::Synced, move |txn| {
            let all = provider_table::all(txn)?;
            let is_same = |id, record: &ProviderRecord| {
                if label.is_some() {
                    id == new_id
                } else {
                    record.location == place && record.state != MemberState::Removed
                }
            };
            let (id, mut record) =
                all.iter().find(|(id, record)| is_same(*id, record)).cloned().unwrap_or_else(|| {
                    let name = location::name_for(&place, new_id, |name| {
                        all.iter().any(|(_, other)| other.name == name && other.state != MemberState::Removed)
                    });
                    (new_id, ProviderRecord { name, location: place.clone(), state: MemberState::Joining })
                });
            if has_packs && record.state == MemberState::Joining {
                return Err(Error::conflict(
                    Conflict::Precondition,
                    format!("{place}: there are packs, but no label that says whose"),
                ));
            }
            if may_return
                && label.is_some()
                && matches!(record.state, MemberState::Draining | MemberState::Removed)
            {
                record.state = MemberState::Joining;
            }
            // A folder that has moved is recognized by its label, and its location is updated. A shared
            // catalog keeps the old one, since the new path may hold on this server only. A restored catalog
            // is always updated, so that it forgets the original of a copy.
            if !is_shared || is_restoring {
                record.location = place.clone();
            }
            if !all.contains(&(id, record.clone())) {
                PROVIDERS.put(txn, &id, &record);
            }
            Ok((id, record))
        });
        let (id, record) = enroll.wait()?;
        if label.is_none() && record.state == MemberState::Joining {
            provider
                .set_label(&label::label(self.repository, id))
                .map_err(|error| refuse(&error.to_string()))?;
        }
        let member = self.providers.insert(id, record, Ok(provider));
        Ok(Some(member).filter(|member| member.state() != MemberState::Removed))
    }

    /// Puts a joining provider to use once every running server reaches it.
    fn activate(&self, member: &Member) -> Result<()> {
        if member.state() != MemberState::Joining {
            return Ok(());
        }
        let (id, lacking) =
            (member.id, self.membership.request_heartbeats()?.first_unable_to_reach(member.id));
        let is_refused = lacking.is_some();
        let update = self.catalog.write(Durability::Synced, move |txn| {
            let record = PROVIDERS.require(txn, &id)?;
            if record.state == MemberState::Joining {
                // A refused provider may hold packs from an earlier time, so it is drained and not just
                // removed.
                PROVIDERS.put(
                    txn,
                    &id,
                    &ProviderRecord {
                        state: if is_refused { MemberState::Draining } else { MemberState::Active },
                        ..record
                    },
                );
            }
            Ok(())
        });
        update.wait()?;
        lacking.map_or(Ok(()), |server| {
            Err(self.unreachable_error(
                member,
                &format!("the server {server}"),
                "it does not find the label there",
            ))
        })
    }

    fn unreachable_error(&self, member: &Member, who: &str, why: &str) -> Error {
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

/// Fails if there are fewer active providers than the repository's replica count.
fn require_enough_providers(txn: &mut Txn) -> Result<()> {
    require_providers_for(txn, REPLICAS.get(txn, &"replicas".to_owned())?.unwrap_or(1))
}
