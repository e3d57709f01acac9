//! Deletes packs from the providers. Everything here blocks.
//!
//! A pack goes in three steps. It is *fenced*: marked as dead in a synced commit, after which no upload can
//! use it. That commit is put in the journal. Only then, and only if this catalog still owns the providers,
//! are its copies deleted.
//!
//! Two kinds of pack may hold data of commits that this catalog has lost, and so are kept:
//! - One that the catalog does not know goes only when the operator asks, with `gc --remove-unknown`.
//! - One that is *unindexed* goes then too, or else after `keep_unindexed`. Its writer registered it, but
//!   never recorded its chunks, so its record still has the size 0.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use blobferry_dsi::{Collected, Error, ErrorKind, Result};

use crate::{
    catalog::{Catalog, Durability, Txn, View},
    config::Config,
    engine::{
        journal::Ownership,
        packs::{
            PackRecord, presence,
            registry::{self, PACKS, REVIEW, UNINDEXED},
        },
        providers::{Member, ProviderId, Providers},
        repository::{Clock, ServerId, counters::epoch_of},
    },
    provider::{Leftover, LeftoverState, PackId},
};

/// Why a pack that no chunk of the catalog needs is on a provider.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stray {
    /// A write failed here, and the pack went to other providers.
    FailedCopy,
    Unknown,
}

/// Deletes packs from the providers, once the journal records that they are dead.
pub(crate) struct PackRemover {
    config: Arc<Config>,
    catalog: Catalog,
    providers: Arc<Providers>,
    ownership: Arc<Ownership>,
    clock: Arc<Clock>,
    server: ServerId,
}

impl PackRemover {
    pub(crate) fn new(
        config: &Arc<Config>,
        catalog: &Catalog,
        providers: &Arc<Providers>,
        ownership: &Arc<Ownership>,
        clock: &Arc<Clock>,
        server: ServerId,
    ) -> Self {
        Self {
            config: config.clone(),
            catalog: catalog.clone(),
            providers: providers.clone(),
            ownership: ownership.clone(),
            clock: clock.clone(),
            server,
        }
    }

    /// Removes those of `packs` that hold nothing in use. A record stays until all its copies are gone.
    pub(crate) fn remove_dead(&self, packs: Vec<PackId>, report: &mut Collected) -> Result<()> {
        if packs.is_empty() {
            return Ok(());
        }
        // The instance is noted before the fence, so that a failover of the database after it stops the deletion.
        let (members, instance) = (self.providers.members(), self.ownership.instance());
        let everywhere: Vec<_> = members.iter().map(|member| member.id).collect();
        let fence = move |txn: &mut Txn| registry::fence_dead(txn, &packs, &everywhere);
        let fenced = self.catalog.write(Durability::Synced, fence).wait()?;
        let is_due = |member: &Member, pack: PackId, record: &PackRecord| {
            may_delete_on(member) && record.copies.contains(&member.id) && !member.has_refused_to_delete(pack)
        };
        let due: BTreeMap<_, _> = (fenced.iter())
            .filter(|(pack, record)| members.iter().any(|member| is_due(member, *pack, record)))
            .map(|(pack, record)| (*pack, &record.copies))
            .collect();
        // For each provider that has answered, the packs that it keeps.
        let mut answers = BTreeMap::<ProviderId, BTreeMap<PackId, LeftoverState>>::new();
        if !due.is_empty() {
            // A write that failed may have left a part on a provider that the record does not name.
            let packs = Vec::from_iter(due.keys().copied());
            for member in &self.record_deletions(&instance)? {
                match member.delete(&packs) {
                    Ok(mut left) => {
                        left.retain(|(pack, _)| due[pack].contains(&member.id));
                        report_leftovers(member, &left, report);
                        answers.insert(
                            member.id,
                            left.into_iter().map(|(pack, left)| (pack, left.state)).collect(),
                        );
                    }
                    Err(error) => report_failed_deletion(member, &error, report),
                }
            }
        }
        // The packs, by the providers that still have them, and by whether room was freed.
        let mut groups = BTreeMap::<(BTreeSet<ProviderId>, bool), Vec<PackId>>::new();
        for (pack, record) in &fenced {
            let (mut holders, mut is_deleted, mut is_untraceable) = (BTreeSet::new(), false, false);
            // A provider that is not in service takes no deletions, so a copy on it does not keep the record.
            for member in
                members.iter().filter(|member| member.is_writable() && record.copies.contains(&member.id))
            {
                match answers.get(&member.id).filter(|_| due.contains_key(pack)).map(|left| left.get(pack)) {
                    // The provider has answered, and does not name the pack as left over.
                    Some(None) => is_deleted = true,
                    // A bucket keeps an old version that no later try could remove. Forget it, but count no room.
                    Some(Some(LeftoverState::Untraceable)) => is_untraceable = true,
                    // It was not asked, has failed, or still has the pack.
                    _ => _ = holders.insert(member.id),
                }
            }
            groups.entry((holders, is_deleted && !is_untraceable)).or_default().push(*pack);
        }
        for ((holders, is_freed), packs) in groups {
            let forget = move |txn: &mut Txn| registry::forget_copies(txn, &packs, &holders);
            for size in
                self.catalog.write(Durability::Deferred, forget).wait()?.into_iter().filter(|_| is_freed)
            {
                report.packs_removed += u64::from(size > 0);
                report.bytes_removed += u64::from(size);
            }
        }
        Ok(())
    }

    /// Puts all commits so far in the journal, and returns the providers on which this catalog may then
    /// delete what its commits on `instance` have freed.
    fn record_deletions(&self, instance: &Option<String>) -> Result<Vec<Arc<Member>>> {
        match self.ownership.ship_as_owner(instance.clone()) {
            // On a disk with no room even for a segment, the deletion has to come before the segment that
            // records it. So the ownership is confirmed without requiring that any commit was shipped.
            Err(error) if error.kind() == ErrorKind::NoSpace => {
                self.ownership.confirm_ownership(instance.clone())
            }
            outcome => outcome,
        }
    }

    /// Of `packs`, which a crashed writer registered and never indexed, returns those that may be removed:
    /// the ones that were never written, and the ones that have been kept long enough.
    pub(super) fn select_removable_unindexed(&self, packs: Vec<PackId>) -> Result<Vec<PackId>> {
        let (now, mut due, mut found) = (self.clock.now_for_expiry()?, Vec::new(), Vec::new());
        let noted = self.catalog.read_blocking(|view| UNINDEXED.get_many(view, &packs))?;
        for (pack, since) in packs.into_iter().zip(noted) {
            if since.map_or(Default::default(), |since| now.since(since)) >= self.config.keep_unindexed {
                due.push(pack);
            } else if since.is_none() {
                if presence::may_exist(&self.providers, pack) { &mut found } else { &mut due }.push(pack);
            }
        }
        if !found.is_empty() {
            let note = move |txn: &mut Txn| {
                found.iter().for_each(|pack| UNINDEXED.put(txn, pack, &txn.now()));
                Ok(())
            };
            self.catalog.write(Durability::Deferred, note).wait()?;
        }
        Ok(due)
    }

    /// Marks as garbage the packs that this server registered in `epoch` and has not indexed. Call it at a
    /// clean stop.
    pub(crate) fn fence_own_unindexed(&self, epoch: u32) -> Result<()> {
        let everywhere: Vec<_> = self.providers.members().iter().map(|member| member.id).collect();
        let mut own = Vec::new();
        self.catalog.for_each_page(&REVIEW, |view, page| {
            let records = PACKS.get_many(view, page.iter().map(|(pack, ())| pack))?;
            let is_own = |record: &PackRecord| record.size == 0 && record.writer == self.server;
            own.extend(page.iter().zip(records).filter_map(|(&(pack, ()), record)| {
                record.is_some_and(|record| is_own(&record) && epoch_of(pack.0) == epoch).then_some(pack)
            }));
            Ok(())
        })?;
        let fence = move |txn: &mut Txn| registry::fence_dead(txn, &own, &everywhere).map(drop);
        self.catalog.write(Durability::Synced, fence).wait()
    }

    /// Lists the providers. Removes the failed copies of known packs, and counts the unknown packs,
    /// which go only with `removes_unknown`.
    pub(super) fn review_strays(&self, removes_unknown: bool, report: &mut Collected) {
        for member in self.providers.members().iter().filter(|member| may_delete_on(member)) {
            self.review_strays_on(member, removes_unknown, report)
                .unwrap_or_else(|error| report_failed_deletion(member, &error, report));
        }
        if report.unknown_packs > 0 {
            tracing::warn!(packs = report.unknown_packs, "packs that the catalog does not know are kept");
        }
    }

    fn review_strays_on(&self, member: &Member, removes_unknown: bool, report: &mut Collected) -> Result<()> {
        let reachable: BTreeSet<_> = self
            .providers
            .members()
            .iter()
            .filter(|other| other.outage().is_none())
            .map(|other| other.id)
            .collect();
        let instance = self.ownership.instance();
        member.provider()?.list(&mut |listed| {
            let (packs, id, reachable): (Vec<_>, _, _) =
                (listed.iter().map(|(pack, _)| *pack).collect(), member.id, reachable.clone());
            // The transaction is synced, so that no record that the deletion relies on is undone later.
            let judge = move |txn: &mut Txn| classify_strays(txn, &packs, id, &reachable, removes_unknown);
            let verdicts = self.catalog.write(Durability::Synced, judge).wait()?;
            let strays = listed.iter().zip(verdicts).filter_map(|(&pack, stray)| Some((pack, stray?)));
            let (kept, mut to_delete): (Vec<_>, Vec<_>) =
                strays.partition(|(_, stray)| *stray == Stray::Unknown && !removes_unknown);
            let bytes = |strays: &[((PackId, u32), Stray)]| {
                strays.iter().map(|((_, size), _)| u64::from(*size)).sum::<u64>()
            };
            report.unknown_packs += kept.len() as u64;
            report.unknown_bytes += bytes(&kept);
            if !to_delete.is_empty() {
                // A provider is missing from that list if it could not be checked for the claim of a rival catalog.
                if self.record_deletions(&instance)?.iter().all(|owned| owned.id != member.id) {
                    return Err(Error::new(ErrorKind::Unavailable, "its claims cannot be listed"));
                }
                let left =
                    member.delete(&to_delete.iter().map(|((pack, _), _)| *pack).collect::<Vec<_>>())?;
                report_leftovers(member, &left, report);
                to_delete.retain(|((pack, _), _)| left.iter().all(|(other, _)| other != pack));
            }
            report.packs_removed += to_delete.len() as u64;
            report.bytes_removed += bytes(&to_delete);
            Ok(())
        })
    }
}

/// Classifies each of the `packs` on `provider`. `None` stands for one that belongs there.
fn classify_strays(
    txn: &mut Txn,
    packs: &[PackId],
    provider: ProviderId,
    reachable: &BTreeSet<ProviderId>,
    removes_unknown: bool,
) -> Result<Vec<Option<Stray>>> {
    let records = PACKS.get_many(txn, packs)?.into_iter().zip(UNINDEXED.get_many(txn, packs)?);
    let mut verdicts = Vec::new();
    for (&pack, record) in packs.iter().zip(records) {
        verdicts.push(match record {
            (None, _) => Some(Stray::Unknown),
            (Some(record), Some(_)) if record.size == 0 => {
                // Its writer may only be stalled, and must not index it afterwards.
                if removes_unknown {
                    registry::fence_dead(txn, &[pack], &Vec::from_iter(reachable.iter().copied()))?;
                }
                Some(Stray::Unknown)
            }
            // While a recorded copy is out of reach, this one may be all that is left.
            (Some(record), _) => Some(Stray::FailedCopy).filter(|_| {
                record.size > 0
                    && !record.copies.contains(&provider)
                    && record.copies.iter().all(|copy| reachable.contains(copy))
            }),
        });
    }
    Ok(verdicts)
}

/// Logs a failed deletion and goes on, because a disk that has turned read-only must not stop the repair of
/// what it held. The report counts it among all that was left in place, as `unreadable`.
fn report_failed_deletion(member: &Member, error: &Error, report: &mut Collected) {
    tracing::error!(error = %member.annotate(error), "unused packs are left in place until the next collection");
    report.unreadable += 1;
}

fn report_leftovers(member: &Member, left: &[(PackId, Leftover)], report: &mut Collected) {
    if let Some((_, Leftover { why, .. })) = left.first() {
        tracing::error!(packs = left.len(), error = %member.annotate(why), "unused packs still take room");
        report.unreadable += left.len() as u64;
    }
}

fn may_delete_on(member: &Member) -> bool {
    member.outage().is_none() && member.is_writable()
}
