//! Reads and verifies every copy of every pack, then the catalog and the journal.

use std::{collections::HashSet, sync::Arc};

use blobferry_dsi::{ErrorKind, Result, ScrubReport};

use super::{
    damage::{Damage, name_damaged_versions},
    recount,
};
use crate::{
    catalog::{Catalog, Durability, View},
    config::Config,
    engine::{
        blobs::BlobId,
        journal::{JournalMaintenance, Shipper, scratch},
        packs::{
            ChunkRef, PackReader, ReadRoute,
            chunk_index::{self, CHUNKS},
            registry::PACKS,
        },
        providers::{Member, MemberState, Providers},
    },
    provider::PackId,
};

/// Checks all that is stored, and marks what is damaged so that it gets repaired.
pub(crate) struct Scrubber {
    config: Arc<Config>,
    catalog: Catalog,
    providers: Arc<Providers>,
    packs: Arc<PackReader>,
    shipper: Arc<Shipper>,
    journal: Arc<JournalMaintenance>,
}

impl Scrubber {
    pub(crate) fn new(
        config: &Arc<Config>,
        catalog: &Catalog,
        providers: &Arc<Providers>,
        packs: &Arc<PackReader>,
        shipper: &Arc<Shipper>,
        journal: &Arc<JournalMaintenance>,
    ) -> Self {
        Self {
            config: config.clone(),
            catalog: catalog.clone(),
            providers: providers.clone(),
            packs: packs.clone(),
            shipper: shipper.clone(),
            journal: journal.clone(),
        }
    }

    /// Checks the whole store. `name` gives the name by which the report refers to a blob. Blocks.
    pub(crate) fn scrub(&self, name: impl Fn(&dyn View, BlobId) -> Result<String>) -> Result<ScrubReport> {
        let (mut report, mut damage) = (ScrubReport::default(), Damage::default());
        let suspect = self.scrub_packs(&mut report)?;
        self.scrub_chunks_of(&suspect, &mut report, &mut damage)?;
        let mut report = scratch::read_whole_catalog(&self.shipper, &self.config.dir, |view| {
            let (mut report, mut damage) = (report.clone(), damage.clone());
            recount::check(view, &mut report, &mut damage)?;
            name_damaged_versions(view, damage, &mut report, &name).map(|()| report)
        })?;
        self.journal
            .scrub()
            .unwrap_or_else(|error| report.add_fault(format!("the journal is not whole: {error}")));
        Ok(report)
    }

    /// Reads every copy of each pack in order, by the pack's own index. Returns the packs that have no copy
    /// in which all live chunks are good.
    fn scrub_packs(&self, report: &mut ScrubReport) -> Result<HashSet<PackId>> {
        self.providers.refresh(&self.catalog)?;
        self.providers.probe_all();
        for member in self.providers.members().iter().filter(|member| member.state() != MemberState::Joining)
        {
            member.outage().inspect(|(_, error)| report.add_fault(member.annotate(error).to_string()));
        }
        let mut suspect = HashSet::new();
        self.catalog.for_each_valid_row(&PACKS, |pack, record| {
            if record.live_bytes == 0 {
                return Ok(());
            }
            let (mut sound, mut faults) = (None, Vec::new());
            for member in
                self.providers.sources(pack, &record.copies).iter().filter(|member| member.outage().is_none())
            {
                match self.scrub_copy(member, pack, record.size) {
                    Ok(good) => sound = Some(good),
                    // The provider has just become unreachable. That says nothing about the copy, and later
                    // packs skip the provider.
                    Err(_) if let Err(error) = member.probe() => {
                        report.add_fault(member.annotate(&error).to_string())
                    }
                    Err(error) if error.kind() == ErrorKind::Damaged => faults.push(member.annotate(&error)),
                    Err(error) => faults.push(error),
                }
            }
            // The faults do not count if the pack has just been compacted.
            if !faults.is_empty()
                && self
                    .catalog
                    .read_blocking(|view| PACKS.get(view, &pack))?
                    .is_some_and(|now| now.live_bytes > 0)
            {
                faults.iter().for_each(|fault| report.add_fault(fault.to_string()));
                self.packs.mark_bad_copy(pack)?;
            }
            match sound.filter(|(_, bytes)| *bytes == u64::from(record.live_bytes)) {
                Some((chunks, bytes)) => {
                    (report.chunks, report.bytes) = (report.chunks + chunks, report.bytes + bytes)
                }
                None => drop(suspect.insert(pack)),
            }
            Ok(())
        })?;
        Ok(suspect)
    }

    /// Returns the number and the stored bytes of the live chunks that are not marked as damaged.
    fn scrub_copy(&self, member: &Arc<Member>, pack: PackId, size: u32) -> Result<(u64, u64)> {
        let live = self.packs.live_copies(self.packs.pack_index(pack, size, &[member.id])?)?;
        let unmarked = live.into_iter().filter(|(_, is_damaged)| !is_damaged).map(|(copy, _)| copy).collect();
        self.packs.read_copies(unmarked, ReadRoute::Only(member)).try_fold(
            (0, 0),
            |(chunks, bytes), ((_, location), outcome)| {
                outcome.map(|_| (chunks + 1, bytes + u64::from(location.stored_length)))
            },
        )
    }

    /// Checks, one by one, the chunks that the catalog finds in `packs`, and sets their marks.
    fn scrub_chunks_of(
        &self,
        packs: &HashSet<PackId>,
        report: &mut ScrubReport,
        damage: &mut Damage,
    ) -> Result<()> {
        if packs.is_empty() {
            return Ok(());
        }
        self.catalog.for_each_valid_row(&CHUNKS, |id, record| {
            if !packs.contains(&record.location.pack) {
                return Ok(());
            }
            report.chunks += 1;
            report.bytes += u64::from(record.location.stored_length);
            // The provider's fault is reported already, and each read of it could wait for minutes.
            if self.is_unreachable(record.location.pack) {
                report.unreachable_chunks += 1;
                damage.chunks.insert(id);
                return Ok(());
            }
            let copy = vec![(id, record.location)];
            let located = (ChunkRef { id, length: record.length }, record.location);
            for (_, outcome) in self.packs.read_copies(vec![located], ReadRoute::Direct) {
                let copy = copy.clone();
                match outcome {
                    Err(error) if error.kind() != ErrorKind::Damaged => {
                        report.add_fault(format!("chunk {id} cannot be read: {error}"));
                        report.unreachable_chunks += 1;
                        damage.chunks.insert(id);
                    }
                    Err(error) if !self.packs.mark_damaged(copy.clone())?.is_empty() => {
                        // The first fault of a copy is reported with its pack.
                        if !report.faults.iter().any(|fault| fault.ends_with(&error.to_string())) {
                            report.add_fault(error.to_string());
                        }
                        damage.chunks.insert(id);
                    }
                    Ok(_) if record.damaged => drop(
                        self.catalog
                            .write(Durability::Synced, move |txn| chunk_index::set_damaged(txn, &copy, false))
                            .wait()?,
                    ),
                    _ => {}
                }
            }
            Ok(())
        })
    }

    /// Whether `pack` has copies, and all are on unreachable providers.
    fn is_unreachable(&self, pack: PackId) -> bool {
        let sources =
            self.packs.size_and_copies(pack).map(|(_, copies)| self.providers.sources(pack, &copies));
        sources.is_ok_and(|all| !all.is_empty() && all.iter().all(|member| member.outage().is_some()))
    }
}
