//! Finds the chunks that compaction moved in commits which the catalog has lost. Everything here blocks.

use std::sync::Arc;

use blobferry_dsi::{ErrorKind, Result};

use crate::{
    catalog::{Catalog, Durability},
    engine::{
        packs::{
            PackReader, WrittenPack,
            chunk_index::{self, CHUNKS},
            presence,
            registry::{self, PACKS},
        },
        providers::{MemberState, ProviderId, Providers},
        repository::ServerId,
    },
    provider::{PackId, is_archived},
};

/// Searches the packs on the providers for chunks whose recorded pack is gone.
pub(super) struct MovedChunkSearch {
    catalog: Catalog,
    providers: Arc<Providers>,
    packs: Arc<PackReader>,
    server: ServerId,
}

impl MovedChunkSearch {
    pub(super) fn new(
        catalog: &Catalog,
        providers: &Arc<Providers>,
        packs: &Arc<PackReader>,
        server: ServerId,
    ) -> Self {
        Self { catalog: catalog.clone(), providers: providers.clone(), packs: packs.clone(), server }
    }

    /// Points chunks whose pack is gone at their copies in other packs. Marks the rest as damaged, so that no
    /// upload relies on them, and returns their number. While a provider is unreachable, no pack counts as
    /// gone.
    pub(super) fn find_moved_chunks(&self) -> Result<u64> {
        let mut present = Vec::<(PackId, u32, ProviderId)>::new();
        for member in self.providers.members().iter().filter(|member| member.state() != MemberState::Joining)
        {
            if member.outage().is_some() {
                return Ok(0);
            }
            let (provider, first) = (member.provider()?, present.len());
            provider.list(&mut |listed| {
                // A power cut can leave a logged pack empty.
                present.extend(
                    listed.iter().filter(|(_, size)| *size > 0).map(|&(pack, size)| (pack, size, member.id)),
                );
                Ok(())
            })?;
            // The lost catalog may have had the only durable copies of some logged packs.
            if provider.can_defer_syncs() {
                provider.sync_packs(&Vec::from_iter(present[first..].iter().map(|(pack, ..)| *pack)))?;
            }
        }
        present.sort_unstable();
        let mut gone = Vec::new();
        self.catalog.for_each_valid_row(&PACKS, |pack, record| {
            let is_listed = present.binary_search_by_key(&pack, |(pack, ..)| *pack).is_ok();
            // It may have been written since the listing.
            gone.extend(Some(pack).filter(|_| {
                record.live_bytes > 0 && !is_listed && !presence::may_exist(&self.providers, pack)
            }));
            Ok(())
        })?;
        let (gone, mut lost): (Arc<[PackId]>, _) = (gone.into(), 0);
        if gone.is_empty() {
            return Ok(0);
        }
        for copies in present.chunk_by(|a, b| a.0 == b.0) {
            let (pack, largest, _) = copies[copies.len() - 1];
            self.look_for_moved_chunks_in(
                pack,
                largest,
                copies.iter().map(|(.., id)| *id).collect(),
                gone.clone(),
            )?;
        }
        self.catalog.for_each_page(&CHUNKS, |_, mut page| {
            page.retain(|(_, chunk)| gone.binary_search(&chunk.location.pack).is_ok());
            lost += page.len() as u64;
            self.packs
                .mark_damaged(page.into_iter().map(|(id, chunk)| (id, chunk.location)).collect())
                .map(drop)
        })?;
        if lost > 0 {
            tracing::error!(
                chunks = lost,
                "no pack holds some chunks any more; `blobferry scrub` names the versions"
            );
        }
        Ok(lost)
    }

    /// Points the chunks of the packs that are `gone` at their copies in `pack`.
    fn look_for_moved_chunks_in(
        &self,
        pack: PackId,
        size: u32,
        copies: Vec<ProviderId>,
        gone: Arc<[PackId]>,
    ) -> Result<()> {
        let index = match self.packs.pack_index(pack, size, &copies) {
            // A half-written pack from a crash is skipped. An archived pack is an error, since it may hold
            // the chunks.
            Err(error) if error.kind() == ErrorKind::Damaged && !is_archived(&error) => return Ok(()),
            index => index?,
        };
        let (server, chunk_bytes) =
            (self.server, index.iter().map(|(_, location)| location.stored_length).sum());
        let relocate = self.catalog.write(Durability::Synced, move |txn| {
            let known = PACKS.get(txn, &pack)?;
            let writer = known.as_ref().map_or(server, |record| record.writer);
            let written =
                WrittenPack { writer, size, chunk_bytes, replicas: 0, copies: copies.clone(), logged: None };
            let records = CHUNKS.get_many(txn, index.iter().map(|(chunk, _)| &chunk.id))?;
            let moves = index.iter().zip(records).filter_map(|(&(chunk, to), record)| {
                let from = record?.location;
                gone.binary_search(&from.pack).is_ok().then_some((chunk.id, from, to, &written))
            });
            let moves: Vec<_> = moves.collect();
            match known {
                _ if moves.is_empty() => return Ok(()),
                Some(record) if record.fenced => return Ok(()),
                Some(_) => {}
                None => registry::register_one(txn, server, pack),
            }
            let origins = PACKS.get_many(txn, moves.iter().map(|(_, from, ..)| &from.pack))?;
            let replicas = origins.iter().flatten().map(|origin| origin.replicas).max().unwrap_or(0);
            chunk_index::relocate_to(txn, &moves)?;
            registry::raise_replicas(txn, &[pack], replicas)
        });
        relocate.wait()
    }
}
