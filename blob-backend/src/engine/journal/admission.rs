//! Admits a catalog for use: it joins the current epoch of its database, begins a new one, or is refused.
//!
//! A stale or copied catalog would delete packs that are in use, so one catalog at a time owns the providers.
//! - An *epoch* is one period of ownership. Pack numbers carry it, so none is given out twice.
//! - A *claim* begins an epoch. It is recorded in the catalog first (`claiming`), then written to the providers,
//!   and becomes the catalog's `claim` once the journal is replayed. The highest epoch on the providers wins.
//! - A [`Site`] says which database a claim is for. Two sites are equal if they are one run of one database.
//!   A physical copy or a standby is the *same database*; a standby that takes over starts a later *timeline*.
//! - The catalog's *gate* holds all other use of it until it is admitted.

use std::{sync::Arc, time::Duration};

use blobferry_dsi::{Conflict, Error, Result};

use super::{
    copies::JournalCopies,
    index::JournalIndex,
    object::{Kind, Position},
    ownership::{Claims, Ownership, taken_over},
    replay,
    ship::{self, Shipper},
    state::{Claim, JournalState},
};
use crate::{
    catalog::{Catalog, Durability, Site, Txn},
    config::Config,
    engine::repository::{Counter, advice::recovery_advice, counters},
    errors::closed,
};

/// A try is repeated only if another server has changed the claims meanwhile.
const MAX_TRIES: usize = 16;

/// Tells whether an admitted catalog may have lost commits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AdmitOutcome {
    /// The catalog has all that was committed to it.
    Continued,
    /// The catalog may lack the last commits of an earlier epoch, including moves of chunks.
    TookOver,
}

/// The state of the catalog and the providers at the start of one try.
struct Survey {
    site: Site,
    claims: Claims,
    index: JournalIndex,
    state: JournalState,
    /// The newest claim on the providers or in the catalog; its content is `None` if it is damaged.
    /// It may be this catalog's own.
    former: Option<(Position, Option<Claim>)>,
}

/// Decides whether a catalog may be used with the providers, and claims them for it.
pub(crate) struct Admission {
    config: Arc<Config>,
    catalog: Catalog,
    copies: Arc<JournalCopies>,
    shipper: Arc<Shipper>,
    ownership: Arc<Ownership>,
}

impl Admission {
    pub(crate) fn new(
        config: &Arc<Config>,
        catalog: &Catalog,
        copies: &Arc<JournalCopies>,
        shipper: &Arc<Shipper>,
        ownership: &Arc<Ownership>,
    ) -> Self {
        Self {
            config: config.clone(),
            catalog: catalog.clone(),
            copies: copies.clone(),
            shipper: shipper.clone(),
            ownership: ownership.clone(),
        }
    }

    /// Opens the catalog's gate once the catalog owns the providers and has all of their journal.
    /// `is_cancelled` ends a wait.
    ///
    /// The catalog's current epoch goes on only if a server is running in it, as `has_live_server` says.
    /// Otherwise older rows may have been put back unnoticed, and pack numbers would be given out again.
    pub(crate) fn admit(
        &self,
        has_live_server: bool,
        is_cancelled: &dyn Fn() -> bool,
    ) -> Result<AdmitOutcome> {
        // With no live server, the epoch in the catalog is over, and must not be joined.
        let ended =
            self.catalog.direct().read_blocking(JournalState::load)?.claim.filter(|_| !has_live_server);
        let mut has_replayed = false;
        for _ in 0..MAX_TRIES {
            if let Some(start) = self.try_to_admit(ended.as_ref(), is_cancelled, &mut has_replayed)? {
                return Ok(start);
            } else if is_cancelled() {
                return Err(closed());
            }
        }
        Err(Error::conflict(Conflict::LostRace, "other servers keep claiming the providers"))
    }

    /// Whether the database is still the one that was admitted, and in the same epoch.
    pub(crate) fn is_admitted(&self) -> Result<bool> {
        if !self.catalog.gate().is_open_for(&self.catalog.store().site()?.instance) {
            return Ok(false);
        }
        let state = self.catalog.direct().read_blocking(JournalState::load)?;
        Ok(state.claiming.is_none() && state.claim == self.ownership.claim())
    }

    /// Claims the providers for a catalog that is being rebuilt, whoever owned them. Fails if a server of the
    /// former owner answers.
    pub(crate) fn force_claim(&self) -> Result<()> {
        for _ in 0..MAX_TRIES {
            let survey = self.survey()?;
            if self.wait_for_former(&survey, &|| false)?
                && let Some(claim) = self.claim(&survey, survey.former.is_some())?
            {
                let former = survey.former.and_then(|(_, former)| former);
                if !self.catalog.is_shared()
                    && former.is_some_and(|former| former.site.database != claim.site.database)
                {
                    tracing::warn!(
                        "the catalog was in PostgreSQL, and is now in the data folder; see --catalog"
                    );
                }
                self.ownership.set_claim(claim);
                return Ok(());
            }
        }
        Err(Error::conflict(Conflict::LostRace, "other servers keep claiming the providers"))
    }

    /// Begins the epoch of [`Self::force_claim`] with a new chain of segments. Call it once the catalog is
    /// filled.
    pub(crate) fn begin_chain(&self) -> Result<()> {
        let claim = self.ownership.claim().ok_or_else(closed)?;
        let root =
            Position::root(claim.position.epoch, JournalIndex::of(&self.copies.members()?)?.highest_number);
        self.begin_epoch(&claim, Some(root))?.then_some(()).ok_or_else(taken_over)
    }

    /// Whether the catalog owns the providers, and has all of their journal. Changes nothing.
    pub(crate) fn is_current(&self) -> Result<bool> {
        let Survey { claims, index, state, .. } = self.survey()?;
        let is_owner = state.claims().any(|claim| !claims.has_rival_of(claim.position));
        Ok(is_owner && !replay::is_behind(&self.catalog, &index)?
            || claims.newest().is_none() && index.end().is_none())
    }

    /// Returns `None` if it must be tried again, because another server interfered or the journal has named a
    /// new provider.
    fn try_to_admit(
        &self,
        ended: Option<&Claim>,
        is_cancelled: &dyn Fn() -> bool,
        has_replayed: &mut bool,
    ) -> Result<Option<AdmitOutcome>> {
        self.copies.providers.attach_listed(&self.catalog.direct())?;
        let survey = self.survey()?;
        let Survey { site, claims, index, state, former } = &survey;
        // Step 1: join the epoch that other servers of this very database are running in.
        let is_in_force = |claim: &&Claim| {
            self.catalog.is_shared()
                && claim.site == *site
                && Some(*claim) != ended
                && !claims.has_rival_of(claim.position)
                && !claims.is_released(claim.position)
        };
        if let Some(claim) = state.claim.as_ref().filter(is_in_force).filter(|_| state.claiming.is_none())
            && !replay::is_behind(&self.catalog, index)?
        {
            // After a failover, another server may have replayed a commit whose outcome this one does not
            // know.
            let has_failed_over = self.ownership.claim().is_some_and(|own| !own.site.is_same_timeline(site));
            return self
                .enter(claim.clone(), *has_replayed || has_failed_over)
                .map(|()| Some(AdmitOutcome::Continued));
        }

        // Step 2: refuse if the providers belong to another database, or to a later timeline of this one.
        // A running server has a claim from its last admission; `--adopt` counts only at its start.
        let running = self.ownership.claim();
        let adopts = self.config.adopt && running.is_none();
        let is_own = |position| state.claims().any(|claim| claim.position == position);
        let former_site = former.as_ref().map(|(_, claim)| claim.as_ref().map(|claim| &claim.site));
        let is_same_database =
            former_site.is_none_or(|former| former.is_some_and(|former| former.is_same_database(site)));
        // A running server never takes the providers back from whoever has claimed them since.
        if let (Some(running), Some((position, _))) = (&running, former)
            && (!is_own(*position) && *position != running.position || !is_same_database)
        {
            return Err(taken_over());
        }
        let is_outdated = former_site.flatten().is_some_and(|former| site.precedes(former));
        if (!is_same_database || is_outdated) && !adopts {
            return Err(self.another_database());
        }
        // Step 3: make sure that no server of the former epoch is running. After a mere restart of the database,
        // those servers are this one and its peers, so there is no need to wait.
        let has_restarted =
            running.is_some() && former_site.flatten().is_some_and(|former| former.is_same_timeline(site));
        if !has_restarted && !self.wait_for_former(&survey, is_cancelled)? {
            return Ok(None);
        }

        // Step 4: catch up before claiming, so that a catalog which cannot follow the journal leaves no claim.
        let before = replay::catch_up(&self.catalog, &self.copies, index)?;
        *has_replayed |= before.has_replayed;
        if self.copies.providers.attach_listed(&self.catalog.direct())? {
            return Ok(None);
        }
        // A catalog that cannot catch up is refused just below, unless `--adopt` gives up the journal for it.
        let keeps_own_history = before.obstacle.is_some();
        if let Some(obstacle) = before.obstacle.filter(|_| !(adopts && is_same_database)) {
            return Err(self.cannot_follow(&obstacle, is_same_database));
        }
        // Step 5: claim. If another catalog may have used the providers, the claim must reach them now.
        let had_other_owner = *has_replayed
            || keeps_own_history
            || former.as_ref().is_some_and(|(position, _)| !is_own(*position));
        let claim = match state.claiming.as_ref().filter(is_in_force) {
            Some(claim) => self.publish(claim.clone(), had_other_owner)?,
            None => self.claim(&survey, had_other_owner)?,
        };
        let Some(claim) = claim else { return Ok(None) };
        // Step 6: replay what the former owner wrote before it saw the claim, and the *tail*: an embedded
        // catalog's local copy of commits that were not shipped yet. Or start a new chain of segments.
        let index = JournalIndex::of(&self.copies.members()?)?;
        let root = keeps_own_history.then(|| Position::root(claim.position.epoch, index.highest_number));
        if root.is_none() {
            let after = replay::catch_up(&self.catalog, &self.copies, &index)?;
            if after.obstacle.is_some() {
                return Ok(None);
            }
            *has_replayed |=
                after.has_replayed | replay::replay_tail(&self.catalog, &self.copies, &self.config.dir)?;
        }
        if !self.begin_epoch(&claim, root)? {
            return Ok(None);
        }
        let has_moved = former_site
            .flatten()
            .is_some_and(|former| !former.is_same_database(site) || !former.is_same_timeline(site));
        self.enter(claim, *has_replayed)?;
        Ok(Some(if had_other_owner || *has_replayed || has_moved {
            AdmitOutcome::TookOver
        } else {
            AdmitOutcome::Continued
        }))
    }

    fn survey(&self) -> Result<Survey> {
        let (site, members) = (self.catalog.store().site()?, self.copies.members()?);
        let (claims, index) = (Claims::on(&members)?, JournalIndex::of(&members)?);
        // The catalog is read last, so that it shows whatever its other servers have put on the providers.
        let state = self.catalog.direct().read_blocking(JournalState::load)?;
        let own = state.claims().find(|claim| !claims.has_rival_of(claim.position));
        let former = match (own, claims.newest()) {
            (Some(own), _) => Some((own.position, Some(own.clone()))),
            (None, Some(newest)) => Some((newest, claims.read(&self.copies, newest.name(Kind::Claim))?)),
            (None, None) => None,
        };
        Ok(Survey { site, claims, index, state, former })
    }

    /// Fails if a server of the former epoch is running. Returns false if the survey is out of date.
    fn wait_for_former(&self, survey: &Survey, is_cancelled: &dyn Fn() -> bool) -> Result<bool> {
        let Some((position, claim)) = &survey.former else { return Ok(true) };
        // On the same site, its servers would show in this catalog. And a data folder that holds all its
        // providers is either locked by this process or a copy that shares nothing with the original.
        let has_no_server =
            |claim: &Claim| claim.site == survey.site || claim.is_self_contained && self.is_self_contained();
        if survey.claims.is_released(*position)
            || claim.as_ref().is_some_and(has_no_server)
            || self.copies.members()?.is_empty()
        {
            return Ok(true);
        }
        let timeout = claim
            .as_ref()
            .map_or(self.config.server_timeout, |claim| Duration::from_millis(claim.timeout_millis));
        // A *call* is an object on the providers, which a running server of that epoch answers within `timeout`.
        // The wait is pointless once another server of this catalog has changed its state.
        let is_moot =
            || Ok(is_cancelled() || self.catalog.direct().read_blocking(JournalState::load)? != survey.state);
        self.ownership.call(*position, timeout, &survey.site, is_moot)
    }

    /// Records and publishes the claim for a new epoch. Returns `None` if another server was first.
    fn claim(&self, survey: &Survey, had_other_owner: bool) -> Result<Option<Claim>> {
        let mut used = survey
            .former
            .iter()
            .map(|(position, _)| position.epoch)
            .chain(survey.index.end().map(|(epoch, _)| epoch))
            .max();
        // With the claims lost, only the packs tell which numbers were given out.
        if survey.claims.newest().is_none() {
            for member in self.copies.members()? {
                member.provider()?.list(&mut |packs| {
                    used = used.max(packs.iter().map(|(pack, _)| counters::epoch_of(pack.0)).max());
                    Ok(())
                })?;
            }
        }
        let (seen, site, is_self_contained) =
            (survey.state.clone(), survey.site.clone(), self.is_self_contained());
        let timeout_millis = self.config.server_timeout.as_millis().try_into().unwrap_or(u64::MAX);
        let record = self.catalog.direct().write(Durability::Synced, move |txn| {
            let state = JournalState::load(txn)?;
            if (&state.claim, &state.claiming) != (&seen.claim, &seen.claiming) {
                return Ok(None);
            }
            let used = used
                .max(state.claims().map(|claim| claim.position.epoch).max())
                .max(Counter::highest_epoch(txn)?);
            let position = Position::random(counters::next_epoch(used)?, 0);
            let claim = Claim { position, site: site.clone(), is_self_contained, timeout_millis };
            JournalState { claiming: Some(claim.clone()), ..state }.save(txn);
            Ok(Some(claim))
        });
        record.wait()?.map_or(Ok(None), |claim| self.publish(claim, had_other_owner))
    }

    /// Writes `claim` to the providers. If a rival is there too, it withdraws the claim and returns `None`.
    fn publish(&self, claim: Claim, had_other_owner: bool) -> Result<Option<Claim>> {
        let name = claim.position.name(Kind::Claim);
        match self.copies.put(name, &claim) {
            Err(error) if had_other_owner => return Err(error),
            // The owner must start even if its providers accept no writes, so that it can free or replace
            // them. A repair writes the claim later.
            Err(error) => tracing::debug!(%error, "the claim is not written yet"),
            Ok(()) => {}
        }
        let claims = Claims::on(&self.copies.members()?)?;
        if !claims.has_rival_of(claim.position) {
            return Ok(Some(claim));
        }
        self.copies.discard(&[name]);
        Ok(None)
    }

    /// Makes `claim` the catalog's epoch. Returns false if the database has gone on to another claim.
    fn begin_epoch(&self, claim: &Claim, root: Option<Position>) -> Result<bool> {
        let claim = claim.clone();
        let begin = move |txn: &mut Txn| {
            let state = JournalState::load(txn)?;
            if state.claiming.as_ref() != Some(&claim) {
                return Ok(state.claim.as_ref() == Some(&claim));
            }
            Counter::begin_epoch(txn, claim.position.epoch)?;
            JournalState { claim: Some(claim.clone()), claiming: None, ..state }.save(txn);
            ship::advance(txn, root.unwrap_or(state.head)).map(|()| true)
        };
        self.catalog.direct().write(Durability::Synced, begin).wait()
    }

    /// Puts the catalog to use under `claim`. `has_replayed` makes a transaction that was in doubt fail instead
    /// of running again, since its first try may have come back with the journal.
    fn enter(&self, claim: Claim, has_replayed: bool) -> Result<()> {
        if !self.catalog.is_shared() {
            replay::start_tail(&self.catalog, &self.copies, &self.config.dir, claim.position.epoch)?;
        }
        let instance = claim.site.instance.clone();
        self.ownership.set_claim(claim);
        // The next repair must check every provider again.
        self.copies.up_to_date.lock().clear();
        self.catalog.gate().open(&instance, has_replayed);
        Ok(())
    }

    /// Writes the epoch's first segment; call it soon after [`Self::admit`]. Until there is one, a recovery
    /// would follow whatever a server of the former epoch still writes.
    pub(crate) fn write_first_segment(&self) -> Result<()> {
        // This rewrites a counter as it is, so that there is a commit to ship.
        self.catalog.write(Durability::Deferred, |txn| Counter::Packs.take(txn, 0)).wait()?;
        // A new store has no provider yet, and a full one must open.
        self.shipper.ship().unwrap_or_else(|error| tracing::debug!(%error, "the epoch has no segment yet"));
        Ok(())
    }

    fn is_self_contained(&self) -> bool {
        let Ok(dir) = self.config.dir.canonicalize() else { return false };
        let is_inside =
            |location: &str| dir.join(location).canonicalize().is_ok_and(|place| place.starts_with(&dir));
        !self.catalog.is_shared()
            && self.copies.providers.members().iter().all(|member| is_inside(&member.record().location))
    }

    fn another_database(&self) -> Error {
        let why = format!(
            "the providers ({}) belong to another database, of which this catalog is a copy or a forerunner; \
             nothing was changed. Give the catalog that is in use. Or, to move the repository here for good, \
             stop all its servers and start one with --adopt",
            self.copies.providers.locations()
        );
        Error::conflict(Conflict::Precondition, why)
    }

    fn cannot_follow(&self, obstacle: &str, may_adopt: bool) -> Error {
        let adopt = if may_adopt {
            ". Or, to keep this catalog and give up what only the journal has, start once with --adopt"
        } else {
            ""
        };
        let why = format!(
            "the catalog is older than the journal on its providers, and cannot catch up: {obstacle}. \
             That comes of a catalog that is too old, and of a recovery or a restore since it was last used. \
             Nothing was deleted. To go on from the journal, {}{adopt}",
            recovery_advice(&self.config)
        );
        Error::conflict(Conflict::Precondition, why)
    }
}
