//! The providers that this server knows: which of them get a new pack, and which serves a read.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU8, AtomicUsize, Ordering},
    },
};

use blobferry_dsi::{Conflict, Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::{
    calls::{ParallelCalls, Wait},
    location,
    logged_packs::LoggedPacks,
    member::Member,
    provider_table::{self, MemberState, ProviderId, ProviderRecord, REPLICAS},
};
use crate::{
    catalog::Catalog,
    config::{Config, PlacementStrategy},
    engine::repository::{RepositoryId, advice::recovery_advice},
    provider::{Cache, PackId, Priority, Provider},
    random::random_bytes,
};

/// A provider whose reads take this many times as long as the fastest one's is slow.
const SLOW: f64 = 3.0;
/// An ordinary step of compaction writes fewer packs than this.
const NEARLY_FULL_PACKS: u64 = 6;

pub(crate) struct Providers {
    config: Arc<Config>,
    repository: RepositoryId,
    /// Held while the catalog's providers are read and applied, so that an older state never replaces a
    /// newer.
    refreshing: Mutex<()>,
    members: RwLock<BTreeMap<ProviderId, Arc<Member>>>,
    /// The repository's count of replicas.
    replicas: AtomicU8,
    turn: AtomicUsize,
    cache: Cache,
    pub(crate) logged_packs: LoggedPacks,
    pub(crate) calls: ParallelCalls,
}

impl Providers {
    pub(crate) fn new(config: Arc<Config>, repository: RepositoryId) -> Self {
        Self {
            members: RwLock::default(),
            replicas: 1.into(),
            turn: usize::from(random_bytes::<1>()[0]).into(),
            cache: Cache::new(config.dir.clone(), config.cache_bytes),
            logged_packs: LoggedPacks::default(),
            calls: ParallelCalls::new(config.copy_stack_bytes),
            refreshing: Mutex::default(),
            config,
            repository,
        }
    }

    /// Returns all providers but those that have been removed.
    pub(crate) fn members(&self) -> Vec<Arc<Member>> {
        self.members
            .read()
            .values()
            .filter(|member| member.state() != MemberState::Removed)
            .cloned()
            .collect()
    }

    pub(crate) fn member(&self, id: ProviderId) -> Option<Arc<Member>> {
        self.members.read().get(&id).cloned()
    }

    /// Lists the providers' locations, for an error message.
    pub(crate) fn locations(&self) -> String {
        let place = |member: &Arc<Member>| match member.record().location {
            url if url.contains("://") => url,
            folder => self.config.dir.join(folder).display().to_string(),
        };
        self.members().iter().map(place).collect::<Vec<_>>().join(", ")
    }

    /// Whether a provider is so full that compaction must go a pack at a time. Blocks.
    pub(crate) fn is_any_nearly_full(&self) -> bool {
        let room = |member: &Member| member.provider().ok().filter(|_| member.outage().is_none())?.room();
        let mut active = self.members().into_iter().filter(|member| member.state() == MemberState::Active);
        active.any(|member| {
            room(&member).is_some_and(|room| room < NEARLY_FULL_PACKS * self.config.pack_size as u64)
        })
    }

    /// Lets the next collection retry the deletions that providers have refused.
    pub(crate) fn forget_refusals(&self) {
        self.members().iter().for_each(|member| member.forget_refusals());
    }

    pub(crate) fn any_is_remote(&self) -> bool {
        self.members
            .read()
            .values()
            .any(|member| member.state() != MemberState::Removed && member.is_remote())
    }

    /// Returns how many copies a pack needs if its content asks for `wanted`.
    pub(crate) fn replicas(&self, wanted: u8) -> usize {
        self.replicas.load(Ordering::Relaxed).max(wanted).into()
    }

    /// Stores all the copies that the pack needs, or fails. Blocks.
    pub(crate) fn put(
        &self,
        pack: PackId,
        data: &Bytes,
        wanted: u8,
        priority: Priority,
    ) -> Result<Vec<ProviderId>> {
        let needed = self.replicas(wanted);
        let mut active = self.members();
        active.retain(|member| member.state() == MemberState::Active);
        let mut untried = self.rank(active, self.turn.fetch_add(1, Ordering::Relaxed)).into_iter();
        let (mut copies, mut last_error) = (Vec::new(), None);
        while copies.len() < needed {
            let chosen: Vec<_> = untried.by_ref().take(needed - copies.len()).collect();
            if chosen.is_empty() {
                let too_few = Error::new(
                    ErrorKind::Unavailable,
                    format!("{needed} replicas need {needed} providers, and there are {}", copies.len()),
                );
                return Err(last_error.unwrap_or(too_few));
            }
            for outcome in self.calls.in_parallel(&chosen, |member| {
                member.write(|provider| provider.put(pack, data.clone(), priority)).map(|()| member.id)
            }) {
                match outcome {
                    Ok(id) => copies.push(id),
                    Err(error) => {
                        tracing::warn!(%pack, %error, "a copy of a pack was not stored");
                        last_error = Some(error);
                    }
                }
            }
        }
        Ok(copies)
    }

    /// The providers of a pack's `copies`, in the order in which to try them.
    pub(crate) fn sources(&self, pack: PackId, copies: &[ProviderId]) -> Vec<Arc<Member>> {
        let holders = copies
            .iter()
            .filter_map(|&id| self.member(id))
            .filter(|member| member.state() != MemberState::Removed);
        self.rank(holders.collect(), (pack.0 >> 1) as usize)
    }

    /// Reads through the local cache if the provider is remote. Blocks.
    pub(crate) fn read_cached(
        &self,
        member: &Member,
        pack: PackId,
        size: u32,
        range: Range<u32>,
        mean_length: usize,
    ) -> Result<Bytes> {
        if !member.is_remote() {
            return member.read(pack, range);
        }
        self.cache.read(pack, size, range, mean_length, |range| member.read(pack, range))
    }

    pub(crate) fn forget_cached(&self, pack: PackId, range: Range<u32>) {
        self.cache.forget(pack, range);
    }

    /// Orders `members` for use: the healthy ones first, rotated by `turn`, then the slow, then the failing.
    fn rank(&self, members: Vec<Arc<Member>>, turn: usize) -> Vec<Arc<Member>> {
        let slowness: Vec<_> = members.iter().map(|member| member.slowness()).collect();
        let fastest = slowness.iter().copied().filter(|slowness| *slowness > 0.0).fold(f64::MAX, f64::min);
        let mut classes = [Vec::new(), Vec::new(), Vec::new()];
        for (member, slowness) in members.into_iter().zip(slowness) {
            let is_slow = self.config.placement == PlacementStrategy::LoadAware && slowness / SLOW > fastest;
            classes[if member.is_suspect() { 2 } else { is_slow.into() }].push(member);
        }
        for class in classes.iter_mut().filter(|class| !class.is_empty()) {
            let first = turn % class.len();
            class.rotate_left(first);
        }
        classes.concat()
    }

    /// Attaches and probes the providers of `catalog` that are new to this server. Returns whether one of
    /// them keeps the journal.
    pub(crate) fn attach_listed(&self, catalog: &Catalog) -> Result<bool> {
        let (_turn, mut new) = (self.refreshing.lock(), Vec::new());
        for (id, record) in catalog.read_blocking(provider_table::all)? {
            if record.state != MemberState::Removed && self.member(id).is_none() {
                new.push(self.connect(id, record));
            }
        }
        let probes = self.probe(&new, Wait::All);
        Ok(new.iter().zip(probes).any(|(member, probe)| probe.is_ok() && member.is_writable()))
    }

    /// Returns true if the provider is new to this server, and was found.
    pub(crate) fn attach_if_reachable(&self, id: ProviderId, record: &ProviderRecord) -> bool {
        self.member(id).is_none()
            && (self.connect(id, record.clone()).probe())
                .inspect_err(|_| drop(self.members.write().remove(&id)))
                .is_ok()
    }

    /// Brings this server's view of the providers up to date with `catalog`.
    pub(crate) fn refresh(&self, catalog: &Catalog) -> Result<()> {
        // Wait for the catalog's gate before taking the lock, because the check that opens the gate needs
        // that lock.
        catalog.read_blocking(|_| Ok(()))?;
        let _turn = self.refreshing.lock();
        let (provider_records, replicas) = (catalog.direct()).read_blocking(|view| {
            Ok((provider_table::all(view)?, REPLICAS.get(view, &"replicas".to_owned())?))
        })?;
        self.replicas.store(replicas.unwrap_or(1), Ordering::Relaxed);
        for (id, record) in provider_records {
            let member = self.member(id).unwrap_or_else(|| self.connect(id, record.clone()));
            let is_joining = record.state == MemberState::Joining;
            member.set_record(record);
            if is_joining && !member.is_remote() {
                // This server's next heartbeat tells the others whether it reaches the provider.
                self.probe(&[member], Wait::Briefly);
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
            recovery_advice(&self.config)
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
        let provider = location::connect(&record.location, &self.config);
        self.insert(id, record, provider)
    }

    /// Probes `members`, and returns the outcomes in their order. Each member also remembers its own.
    pub(crate) fn probe(&self, members: &[Arc<Member>], wait: Wait) -> Vec<Result<()>> {
        self.calls.call(members, wait, |member| member.probe())
    }

    /// The periodic probe. A sole provider is probed only during an outage, since it is used whatever its
    /// state.
    pub(crate) fn probe_if_needed(&self) {
        let members = self.members();
        if members.len() > 1 || members.iter().any(|member| member.outage().is_some()) {
            self.probe(&members, Wait::Briefly);
        }
    }

    /// Probes every provider, and waits only briefly for those that were unreachable.
    pub(crate) fn probe_all(&self) {
        let (away, others): (Vec<_>, Vec<_>) =
            self.members().into_iter().partition(|member| member.outage().is_some());
        self.probe(&others, Wait::All);
        self.probe(&away, Wait::Briefly);
    }
}
