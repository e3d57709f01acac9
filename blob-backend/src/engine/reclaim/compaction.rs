//! Moves the live chunks out of packs, so that those packs can be removed.

use std::{collections::HashSet, sync::Arc};

use blobferry_dsi::{Collected, Error, ErrorKind, Result};
use parking_lot::Mutex;

use super::removal::PackRemover;
use crate::{
    catalog::{Catalog, Durability},
    engine::{
        packs::{
            ChunkRef, ChunkToStore, LocatedChunk, Location, NewChunk, PackReader, PackRecord, Packer,
            ReadRoute, Readable,
            chunk_index::{self, CHUNKS},
            format::MAX_CHUNKS,
            presence,
        },
        providers::Providers,
    },
    provider::{PackId, Priority},
};

/// Rewrites the live chunks of packs into new ones, and removes the old.
pub(crate) struct Compactor {
    catalog: Catalog,
    providers: Arc<Providers>,
    packs: Arc<PackReader>,
    packer: Arc<Packer>,
    remover: Arc<PackRemover>,
    /// The packs without an index whose chunks were looked for in the catalog.
    searched_packs: Mutex<HashSet<PackId>>,
}

impl Compactor {
    pub(crate) fn new(
        catalog: &Catalog,
        providers: &Arc<Providers>,
        packs: &Arc<PackReader>,
        packer: &Arc<Packer>,
        remover: &Arc<PackRemover>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            providers: providers.clone(),
            packs: packs.clone(),
            packer: packer.clone(),
            remover: remover.clone(),
            searched_packs: Mutex::default(),
        }
    }

    /// Compacts `packs`. A chunk that cannot be read stays where it is, and so does its pack. Blocks.
    pub(super) fn compact(
        &self,
        mut packs: Vec<(PackId, PackRecord)>,
        priority: Priority,
        report: &mut Collected,
    ) -> Result<()> {
        // Only chunks that need the same number of copies share a pack.
        packs.sort_by_key(|(_, record)| self.providers.replicas(record.replicas));
        let mut moves = Vec::new();
        for (pack, record) in &packs {
            let found = match self.packs.pack_index(*pack, record.size, &record.copies) {
                Ok(index) => self.packs.live_copies(index),
                Err(error) if error.kind() == ErrorKind::Damaged && self.is_worth_searching(*pack) => {
                    self.search_catalog_for(*pack)
                }
                // A fault of a provider is treated as damage, so that it does not stop the collection as a
                // fault of the catalog does.
                Err(error) => Err(Error::new(ErrorKind::Damaged, error.to_string())),
            };
            let mut live = match found {
                Err(error) if error.kind() == ErrorKind::Damaged => {
                    tracing::error!(%error, "an unreadable pack is left in place");
                    report.unreadable += 1;
                    continue;
                }
                live => live?,
            };
            let has_marked = live.iter().any(|(_, is_damaged)| *is_damaged);
            live.retain(|(_, is_damaged)| !is_damaged);
            let (mut sources, mut encoded, mut failed) = (Vec::new(), Vec::new(), Vec::new());
            let mut failure = None;
            for ((chunk, from), outcome) in
                self.packs.read_copies(live.into_iter().map(|(copy, _)| copy).collect(), ReadRoute::Direct)
            {
                match outcome {
                    Ok(copy) => {
                        sources.push(from);
                        encoded.push(ChunkToStore { chunk, codec: from.codec, bytes: copy.stored });
                    }
                    Err(error) if error.kind() == ErrorKind::Damaged => failed.push((chunk.id, from)),
                    Err(error) => failure = Some(error),
                }
            }
            failure.iter().for_each(|error| tracing::error!(%error, "a part of a pack is left in place"));
            let has_failed = !self.packs.mark_damaged(failed)?.is_empty() || failure.is_some();
            report.unreadable += u64::from(has_failed || has_marked);
            report.bytes_moved += encoded.iter().map(|chunk| chunk.bytes.len() as u64).sum::<u64>();
            moves.extend(sources.into_iter().zip(self.packer.add(&encoded, record.replicas, priority)?));
            if moves.len() >= MAX_CHUNKS {
                self.relocate(std::mem::take(&mut moves))?;
            }
        }
        self.relocate(moves)?;
        self.remover.remove_dead(packs.into_iter().map(|(pack, _)| pack).collect(), report)
    }

    /// A search reads the whole chunk index, so it is made once, and only if a part of the pack is left.
    fn is_worth_searching(&self, pack: PackId) -> bool {
        !self.searched_packs.lock().contains(&pack)
            && presence::check_pack(&self.packs, pack) != Readable::Prefix(0)
            && self.searched_packs.lock().insert(pack)
    }

    /// Like [`PackReader::live_copies`], for a pack that has lost its own index.
    fn search_catalog_for(&self, pack: PackId) -> Result<Vec<(LocatedChunk, bool)>> {
        let mut found = Vec::new();
        self.catalog.for_each_valid_row(&CHUNKS, |id, record| {
            let copy = (ChunkRef { id, length: record.length }, record.location);
            found.extend((record.location.pack == pack).then_some((copy, record.damaged)));
            Ok(())
        })?;
        Ok(found)
    }

    fn relocate(&self, moves: Vec<(Location, NewChunk)>) -> Result<()> {
        if moves.is_empty() {
            return Ok(());
        }
        futures::executor::block_on(self.packer.flush(&moves.iter().map(|(_, to)| to).collect::<Vec<_>>()))?;
        self.catalog.write(Durability::Deferred, move |txn| chunk_index::relocate(txn, &moves)).wait()
    }

    /// Lets the next compaction search the catalog again for the chunks of packs without an index.
    pub(super) fn forget_searches(&self) {
        self.searched_packs.lock().clear();
    }
}
