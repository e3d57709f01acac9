//! Decides for each pack whether to remove it, rewrite it or leave it. Everything here blocks.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use blobferry_dsi::{Collected, Error, ErrorKind, Result};
use parking_lot::Mutex;

use super::{compaction::Compactor, mode::CollectMode, removal::PackRemover, replica_policy::ReplicaPolicy};
use crate::{
    catalog::{Catalog, Durability, Txn},
    config::Config,
    engine::{
        blobs::replication,
        cluster::{Membership, Peers},
        journal::JournalMaintenance,
        packs::{
            PackRecord,
            format::{self, MAX_CHUNKS},
            registry::{self, PACKS, REVIEW},
        },
        providers::{MemberState, ProviderId, ProviderRecord, Providers, provider_table::PROVIDERS},
    },
    provider::{PackId, Priority},
};

/// Small packs are merged once there are this many.
const SMALL_PACKS: usize = 64;
const MAX_MERGED: usize = 1024;

/// Goes through the packs that have changed, and has each removed, compacted or left alone.
pub(crate) struct PackReview {
    config: Arc<Config>,
    catalog: Catalog,
    providers: Arc<Providers>,
    membership: Arc<Membership>,
    journal: Arc<JournalMaintenance>,
    remover: Arc<PackRemover>,
    compactor: Compactor,
    /// The replica policy at the last check of all packs; a change starts a new check.
    checked_policy: Mutex<Option<ReplicaPolicy>>,
}

impl PackReview {
    pub(crate) fn new(
        config: &Arc<Config>,
        catalog: &Catalog,
        providers: &Arc<Providers>,
        membership: &Arc<Membership>,
        journal: &Arc<JournalMaintenance>,
        remover: &Arc<PackRemover>,
        compactor: Compactor,
    ) -> Self {
        Self {
            config: config.clone(),
            catalog: catalog.clone(),
            providers: providers.clone(),
            membership: membership.clone(),
            journal: journal.clone(),
            remover: remover.clone(),
            compactor,
            checked_policy: Mutex::default(),
        }
    }

    pub(crate) fn review_packs(&self, mode: CollectMode, report: &mut Collected) -> Result<()> {
        let policy = self.policy(mode)?;
        if mode != CollectMode::Routine {
            self.providers.forget_refusals();
        }
        // Once all servers have answered, none begins a pack on a provider that is leaving.
        let peers = self.membership.request_heartbeats()?;
        replication::raise_replicas(&self.catalog)?;
        if mode != CollectMode::Routine {
            self.compactor.forget_searches();
        }
        if mode != CollectMode::Routine || self.checked_policy.lock().as_ref() != Some(&policy) {
            self.queue_under_replicated_packs(&policy)?;
            *self.checked_policy.lock() = Some(policy.clone());
        }
        // Dead packs go first: compaction needs room.
        self.for_each_idle_pack(&peers, |page| {
            let is_sound = |record: &PackRecord| {
                !(self.is_small(record)
                    || CollectMode::Thorough.would_compact(record)
                    || policy.wants_rewrite(record))
            };
            let (dead, mut sound): (Vec<_>, Vec<_>) =
                page.into_iter().partition(|(_, record)| record.live_bytes == 0);
            let (dead, unindexed): (Vec<_>, Vec<_>) =
                dead.into_iter().partition(|(pack, record)| peers.is_accounted_for(*pack, record));
            let mut due = self
                .remover
                .select_removable_unindexed(unindexed.into_iter().map(|(pack, _)| pack).collect())?;
            due.extend(dead.into_iter().map(|(pack, _)| pack));
            self.remover.remove_dead(due, report)?;
            sound.retain(|(_, record)| is_sound(record));
            if sound.is_empty() {
                Ok(())
            } else {
                self.catalog.write(Durability::Deferred, move |txn| registry::end_review(txn, &sound)).wait()
            }
        })?;
        self.compact_candidates(&peers, mode, &policy, report)?;
        if mode != CollectMode::Routine {
            self.remover.review_strays(mode == CollectMode::RemoveUnknown, report);
        }
        self.remove_drained(&policy.leaving, &peers)
    }

    fn policy(&self, mode: CollectMode) -> Result<ReplicaPolicy> {
        self.providers.refresh(&self.catalog)?;
        let max_outage =
            if mode == CollectMode::Routine { self.config.provider_timeout } else { Duration::ZERO };
        let (mut healthy, mut leaving) = (BTreeSet::new(), BTreeSet::new());
        // Each member remembers the outcome, which keeps deletions off a provider with a foreign label.
        self.providers.probe_all();
        for member in self.providers.members() {
            match member.state() {
                MemberState::Active if member.outage().is_none_or(|(time, _)| time < max_outage) => {
                    healthy.insert(member.id)
                }
                MemberState::Draining | MemberState::Copying => leaving.insert(member.id),
                _ => false,
            };
        }
        Ok(ReplicaPolicy { replicas: self.providers.replicas(0), healthy, leaving })
    }

    fn queue_under_replicated_packs(&self, policy: &ReplicaPolicy) -> Result<()> {
        self.catalog.for_each_page(&PACKS, |_, mut page| {
            page.retain(|(_, record)| record.live_bytes > 0 && policy.wants_rewrite(record));
            if page.is_empty() {
                return Ok(());
            }
            let packs: Vec<_> = page.into_iter().map(|(pack, _)| pack).collect();
            self.catalog
                .write(Durability::Deferred, move |txn| registry::update_and_review(txn, &packs, |_| true))
                .wait()
        })
    }

    fn compact_candidates(
        &self,
        peers: &Peers,
        mode: CollectMode,
        policy: &ReplicaPolicy,
        report: &mut Collected,
    ) -> Result<()> {
        let (mut due, mut small) = (Vec::new(), Vec::new());
        let (is_nearly_full, mut too_large) = (self.providers.is_any_nearly_full(), None);
        self.for_each_idle_pack(peers, |page| {
            for (pack, record) in
                page.into_iter().filter(|(_, record)| record.live_bytes > 0 && policy.can_rewrite(record))
            {
                if is_nearly_full && CollectMode::Thorough.would_compact(&record) {
                    self.compact_on_full_disk(pack, record, &mut too_large, report)?;
                    continue;
                }
                let is_due = mode.would_compact(&record) || policy.wants_rewrite(&record);
                if is_due || self.is_small(&record) && !is_nearly_full {
                    let batch = if is_due { &mut due } else { &mut small };
                    batch.push((pack, record));
                    let live_bytes: usize = batch.iter().map(|(_, record)| record.live_bytes as usize).sum();
                    if live_bytes >= 4 * self.config.pack_size || batch.len() >= MAX_MERGED {
                        self.compactor.compact(std::mem::take(batch), Priority::Upload, report)?;
                    }
                }
            }
            Ok(())
        })?;
        if small.len() >= SMALL_PACKS {
            due.append(&mut small);
        }
        self.compactor.compact(due, Priority::Upload, report)?;
        let Some(bytes) = too_large else { return Ok(()) };
        let why = format!(
            "compaction needs {} MiB free on a provider's disk to go on; purge more files, or make that room",
            bytes.div_ceil(1 << 20)
        );
        Err(Error::new(ErrorKind::NoSpace, why))
    }

    /// Compacts one pack, which frees more than it takes and may use the provider's reserve. If even that
    /// lacks room, `too_large` is set, and only packs with fewer live bytes are tried from then on.
    fn compact_on_full_disk(
        &self,
        pack: PackId,
        record: PackRecord,
        too_large: &mut Option<u32>,
        report: &mut Collected,
    ) -> Result<()> {
        let live_bytes = record.live_bytes;
        if too_large.is_some_and(|bytes| live_bytes >= bytes) {
            return Ok(());
        }
        match self.compactor.compact(vec![(pack, record)], Priority::Compaction, report) {
            Err(error) if error.kind() == ErrorKind::NoSpace => *too_large = Some(live_bytes),
            outcome => outcome?,
        }
        Ok(())
    }

    /// Visits, a page at a time, the packs under review that no server may still add to.
    fn for_each_idle_pack(
        &self,
        peers: &Peers,
        mut visit: impl FnMut(Vec<(PackId, PackRecord)>) -> Result<()>,
    ) -> Result<()> {
        let mut after = None;
        loop {
            let mut page = self.catalog.read_blocking(|view| {
                let packs: Vec<_> =
                    REVIEW.page(view, &(), after.as_ref(), 256)?.into_iter().map(|(pack, ())| pack).collect();
                Ok(packs.iter().copied().zip(PACKS.require_many(view, &packs)?).collect::<Vec<_>>())
            })?;
            let Some(&(last, _)) = page.last() else { return Ok(()) };
            after = Some(last);
            page.retain(|(pack, record)| !peers.may_use(*pack, record));
            visit(page)?;
        }
    }

    fn is_small(&self, pack: &PackRecord) -> bool {
        (pack.size as usize) < self.config.pack_size / 8
            && format::estimate_chunks(pack.size, pack.chunk_bytes) < MAX_CHUNKS / 8
    }

    /// Marks the providers that are `leaving` as removed once no pack is, or may be, on them.
    fn remove_drained(&self, leaving: &BTreeSet<ProviderId>, before: &Peers) -> Result<()> {
        if leaving.is_empty() {
            return Ok(());
        }
        // A pack that was begun before the drain was known has no recorded copies until it is indexed.
        let (now, mut empty) = (self.membership.request_heartbeats()?, leaving.clone());
        self.catalog.for_each_page(&PACKS, |_, page| {
            // A dead copy that cannot be removed does not keep its provider in the repository.
            for (pack, record) in page.into_iter().filter(|(_, record)| !record.fenced) {
                if before.has_in_flight(pack) && now.has_in_flight(pack) && record.copies.is_empty() {
                    empty.clear();
                }
                empty.retain(|provider| !record.copies.contains(provider));
            }
            Ok(())
        })?;
        let mut members = self.providers.members();
        members
            .retain(|member| empty.contains(&member.id) && member.is_writable() && member.outage().is_none());
        let remove = move |txn: &mut Txn| {
            for id in &empty {
                let record = PROVIDERS.require(txn, id)?;
                if matches!(record.state, MemberState::Draining | MemberState::Copying) {
                    PROVIDERS.put(txn, id, &ProviderRecord { state: MemberState::Removed, ..record });
                }
            }
            Ok(())
        };
        self.catalog.write(Durability::Synced, remove).wait()?;
        self.providers.refresh(&self.catalog)?;
        for member in members.iter().filter(|member| member.state() == MemberState::Removed) {
            if let Err(error) = self.journal.remove_from(member) {
                tracing::warn!(%error, "the journal is left on a provider that was drained");
            }
        }
        Ok(())
    }
}
