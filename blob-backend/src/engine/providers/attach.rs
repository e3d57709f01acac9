//! Taking providers up in this server's memory. Nothing here changes the catalog or a provider, so it
//! can come before the catalog is trusted. Everything blocks.

use std::sync::{Arc, atomic::Ordering};

use blobferry_dsi::{Conflict, Error, Result};

use super::{
    Providers,
    calls::Wait,
    member::Member,
    provider_table::{self, Given, OWN_FOLDER, ProviderId, ProviderRecord, REPLICAS, State},
};
use crate::{
    catalog::Catalog,
    engine::{lifecycle::recovery, repository::RepositoryId},
    provider::Provider,
};

impl Providers {
    /// Takes up those of `given` that have a label. One that `roster` does not have in use yet counts as
    /// active: it may hold the journal that says so.
    pub(crate) fn attach_given(
        &self,
        given: &[Given],
        roster: &[(ProviderId, ProviderRecord)],
    ) -> Result<()> {
        for Given { location, provider, label, .. } in given {
            self.check_label(location, *label)?;
            let Some((_, id)) = *label else { continue };
            let listed = roster.iter().find(|(other, record)| *other == id && record.state != State::Joining);
            let (name, state) = listed.map_or_else(
                || (provider_table::name_for(location, id, |_| false), State::Active),
                |(_, record)| (record.name.clone(), record.state),
            );
            self.insert(id, ProviderRecord { name, location: location.clone(), state }, Ok(provider.clone()));
        }
        Ok(())
    }

    /// Refuses a copy of one provider beside the original of another that was not asked for: a rehearsal
    /// with a `--provider` too few would take that original over.
    pub(crate) fn check_copies(
        &self,
        given: &[Given],
        roster: &[(ProviderId, ProviderRecord)],
    ) -> Result<()> {
        let given_as =
            |id| given.iter().find(|given| given.label.is_some_and(|(_, labelled)| labelled == id));
        let mut in_use = roster
            .iter()
            .filter(|(_, record)| record.state != State::Removed && record.location != OWN_FOLDER);
        let Some((_, other)) = in_use.clone().find(|(id, _)| given_as(*id).is_none()) else { return Ok(()) };
        let real = |location: &str| std::fs::canonicalize(location).unwrap_or_else(|_| location.into());
        let copy = in_use.find_map(|(id, original)| {
            let copy = given_as(*id).filter(|given| real(&given.location) != real(&original.location))?;
            (Given::parse(&original.location, &self.config).ok()?.label == copy.label)
                .then_some((copy, original))
        });
        let Some((copy, original)) = copy else { return Ok(()) };
        let why = format!(
            "{} is a copy of the provider {}, but {} would be used as it is; nothing was changed. \
             Give a copy of that too by --provider or, if you mean it, the original",
            copy.location, original.location, other.location
        );
        Err(Error::conflict(Conflict::Precondition, why))
    }

    /// Takes up and probes the providers of `catalog` that are new to this server. Returns whether one of
    /// them keeps the journal.
    pub(crate) fn attach_listed(&self, catalog: &Catalog) -> Result<bool> {
        let (_turn, mut new) = (self.refreshing.lock(), Vec::new());
        for (id, record) in catalog.read_blocking(provider_table::all)? {
            if record.state != State::Removed && self.member(id).is_none() {
                new.push(self.connect(id, record));
            }
        }
        let probes = self.probe(&new, Wait::All);
        Ok(new.iter().zip(probes).any(|(member, probe)| probe.is_ok() && member.is_writable()))
    }

    /// Returns true if the provider is new to this server, and was found.
    pub(crate) fn attach_if_in_reach(&self, id: ProviderId, record: &ProviderRecord) -> bool {
        self.member(id).is_none()
            && (self.connect(id, record.clone()).probe())
                .inspect_err(|_| drop(self.members.write().remove(&id)))
                .is_ok()
    }

    /// Brings this server's view of the providers up to date with `catalog`.
    pub(crate) fn refresh(&self, catalog: &Catalog) -> Result<()> {
        // Waiting for the catalog's gate with the turn in hand would hold up the check that opens it.
        catalog.read_blocking(|_| Ok(()))?;
        let _turn = self.refreshing.lock();
        let (roster, replicas) = (catalog.direct()).read_blocking(|view| {
            Ok((provider_table::all(view)?, REPLICAS.get(view, &"replicas".to_owned())?))
        })?;
        self.replicas.store(replicas.unwrap_or(1), Ordering::Relaxed);
        for (id, record) in roster {
            let member = self.member(id).unwrap_or_else(|| self.connect(id, record.clone()));
            let is_joining = record.state == State::Joining;
            member.set_record(record);
            if is_joining && !member.is_remote() {
                // The outcome is in this server's next heartbeat.
                self.probe(&[member], Wait::Prompt);
            }
        }
        Ok(())
    }

    pub(crate) fn check_label(
        &self,
        location: &str,
        label: Option<(RepositoryId, ProviderId)>,
    ) -> Result<()> {
        if label.is_none_or(|(repository, _)| repository == self.repository) {
            return Ok(());
        }
        let why = format!(
            "{location}: the packs belong to another repository than the catalog; nothing was changed. \
             Give their own catalog. If it is lost, {}",
            recovery::advice(&self.config)
        );
        Err(Error::conflict(Conflict::Precondition, why))
    }

    pub(crate) fn insert(
        &self,
        id: ProviderId,
        record: ProviderRecord,
        provider: Result<Arc<dyn Provider>>,
    ) -> Arc<Member> {
        let member = Arc::new(Member::new(id, record, provider, self.repository));
        self.members.write().insert(id, member.clone());
        member
    }

    fn connect(&self, id: ProviderId, record: ProviderRecord) -> Arc<Member> {
        let provider = provider_table::connect(&record.location, &self.config);
        self.insert(id, record, provider)
    }
}
