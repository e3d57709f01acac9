//! Reads chunks out of packs, in few large reads, and verifies them. Everything here blocks.

use std::{collections::HashMap, sync::Arc};

use blobferry_chunker::{ChunkId, decode};
use blobferry_dsi::{Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::RwLock;
use tokio::sync::Notify;

use super::{
    chunk::{ChunkRef, LocatedChunk, Location},
    chunk_index::{self, CHUNKS, ChunkRecord},
    format,
    packer::Packer,
    registry::{self, PACKS, PackRecord},
};
use crate::{
    catalog::{Catalog, Durability},
    engine::{
        providers::{Member, ProviderId, Providers},
        repository::{Identity, Subject},
    },
    provider::{PackId, is_archived},
};

/// Two chunks with at most this much between them are fetched in one read.
const MAX_GAP: u32 = 16 << 10;
/// The chunks of one read decompress to at most this many bytes.
const MAX_RUN: u64 = 8 << 20;
/// The chunks that one request holds in memory decompress to at most this many bytes, however little of each
/// it needs.
const MAX_BATCH: u64 = 16 << 20;
const MAX_KNOWN_PLACES: usize = 16_384;
type Outcomes = Vec<(LocatedChunk, Result<VerifiedChunk>)>;

type SizeAndCopies = (u32, Arc<[ProviderId]>);

/// A chunk that has passed its check.
pub(crate) struct VerifiedChunk {
    /// The bytes as they lie in the pack.
    pub(crate) stored: Bytes,
    /// The bytes after decryption, still compressed.
    pub(crate) encoded: Bytes,
    pub(crate) data: Bytes,
}

/// Which copies a read uses.
#[derive(Clone, Copy)]
pub(crate) enum ReadRoute<'a> {
    /// Tries the local cache, and then one copy after another.
    Cached,
    /// Tries one copy after another, and bypasses the cache.
    Direct,
    Only(&'a Arc<Member>),
}

/// Reads and verifies chunks, and records the damage that it finds.
pub(crate) struct PackReader {
    pub(crate) catalog: Catalog,
    pub(crate) providers: Arc<Providers>,
    identity: Identity,
    packer: Arc<Packer>,
    garbage: Arc<Notify>,
    /// The size and the copies of packs that were read lately. Neither changes within an epoch.
    places: RwLock<HashMap<PackId, SizeAndCopies>>,
}

impl PackReader {
    pub(crate) fn new(
        catalog: &Catalog,
        providers: &Arc<Providers>,
        identity: &Identity,
        packer: &Arc<Packer>,
        garbage: &Arc<Notify>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            providers: providers.clone(),
            identity: identity.clone(),
            packer: packer.clone(),
            garbage: garbage.clone(),
            places: RwLock::default(),
        }
    }

    pub(crate) fn fetch(&self, wanted: &[ChunkRef]) -> Result<HashMap<ChunkId, VerifiedChunk>> {
        let mut fetched = HashMap::with_capacity(wanted.len());
        let (mut located, marked) = self.locate(wanted)?;
        loop {
            let (mut failed, mut errors) = (Vec::new(), Vec::new());
            for (copy, outcome) in self.read_copies(located, ReadRoute::Cached) {
                match outcome {
                    Ok(verified) => drop(fetched.insert(copy.0.id, verified)),
                    Err(error) => {
                        errors.push(error);
                        failed.push(copy);
                    }
                }
            }
            let Some(error) = errors.first() else {
                // The read has succeeded even if the marks cannot be cleared.
                let _ = self.clear_marks(marked);
                return Ok(fetched);
            };
            // A chunk may have moved since it was looked up. The loop repeats only if one has moved again.
            (located, _) = self.locate(&failed.iter().map(|(chunk, _)| *chunk).collect::<Vec<_>>())?;
            if located == failed {
                tracing::error!(%error, "stored data cannot be read");
                let damaged =
                    failed.iter().zip(&errors).filter(|(_, error)| error.kind() == ErrorKind::Damaged);
                // The damage is the error to report, whether or not it can be recorded.
                let _ =
                    self.mark_damaged(damaged.map(|((chunk, location), _)| (chunk.id, *location)).collect());
                return Err(error.clone());
            }
        }
    }

    /// Records that these chunks failed their check in every copy, and returns those that are still
    /// in use.
    pub(crate) fn mark_damaged(&self, copies: Vec<(ChunkId, Location)>) -> Result<Vec<ChunkId>> {
        if copies.is_empty() {
            return Ok(Vec::new());
        }
        self.packer.forget_copies(&copies);
        self.catalog.write(Durability::Synced, move |txn| chunk_index::set_damaged(txn, &copies, true)).wait()
    }

    /// Clears the damage marks of chunks that read well again, as after a transient fault of the disk. It
    /// bypasses the cache, which proves nothing about the pack.
    fn clear_marks(&self, marked: Vec<LocatedChunk>) -> Result<()> {
        let sound = self.read_copies(marked, ReadRoute::Direct).filter(|(_, outcome)| outcome.is_ok());
        let sound: Vec<_> = sound.map(|((chunk, location), _)| (chunk.id, location)).collect();
        if sound.is_empty() {
            return Ok(());
        }
        self.catalog
            .write(Durability::Deferred, move |txn| chunk_index::set_damaged(txn, &sound, false).map(drop))
            .wait()
    }

    /// Asks the collector to rewrite a pack, because one of its copies is bad.
    pub(crate) fn mark_bad_copy(&self, pack: PackId) -> Result<()> {
        let mark = move |record: &mut PackRecord| !std::mem::replace(&mut record.has_bad_copy, true);
        let marked = self
            .catalog
            .write(Durability::Deferred, move |txn| registry::update_and_review(txn, &[pack], mark))
            .wait();
        self.garbage.notify_one();
        marked
    }

    /// Reads the index inside a pack, from the first of its `copies` in which that is intact.
    pub(crate) fn pack_index(
        &self,
        pack: PackId,
        size: u32,
        copies: &[ProviderId],
    ) -> Result<Vec<LocatedChunk>> {
        let mut outcome = Err(no_copy(pack));
        for (tried, member) in self.providers.sources(pack, copies).iter().enumerate() {
            match format::read_index(|range| member.read(pack, range), &self.identity, pack, size) {
                Ok(index) => return Ok(index),
                Err(error) if tried == 0 || error.kind() != ErrorKind::Damaged => outcome = Err(error),
                Err(_) => {}
            }
        }
        outcome
    }

    /// The entries of a pack's `index` that the catalog points at, and whether each is marked as
    /// damaged.
    pub(crate) fn live_copies(&self, index: Vec<LocatedChunk>) -> Result<Vec<(LocatedChunk, bool)>> {
        let records = self
            .catalog
            .read_blocking(|view| CHUNKS.get_many(view, index.iter().map(|(chunk, _)| &chunk.id)))?;
        let live = |(copy, record): (LocatedChunk, Option<ChunkRecord>)| {
            Some((copy, record.filter(|record| record.location == copy.1)?.damaged))
        };
        Ok(index.into_iter().zip(records).filter_map(live).collect())
    }

    /// Reads and verifies, in the order of the packs. A chunk is `Damaged` only if every copy is.
    pub(crate) fn read_copies(
        &self,
        copies: Vec<LocatedChunk>,
        route: ReadRoute,
    ) -> impl Iterator<Item = (LocatedChunk, Result<VerifiedChunk>)> {
        let stored: usize = copies.iter().map(|(_, location)| location.range().len()).sum();
        let runs = runs(copies);
        let mean_length = stored / runs.len().max(1);
        runs.into_iter().flat_map(move |run| self.read_run(run, route, mean_length))
    }

    /// Returns where all `chunks` lie, and separately those of them that are marked as damaged.
    fn locate(&self, chunks: &[ChunkRef]) -> Result<(Vec<LocatedChunk>, Vec<LocatedChunk>)> {
        let ids: Vec<_> = chunks.iter().map(|chunk| chunk.id).collect();
        let records = self.catalog.read_blocking(|view| CHUNKS.require_many(view, &ids))?;
        let (all, place) = (chunks.iter().zip(&records), |(chunk, record): (&ChunkRef, &ChunkRecord)| {
            (*chunk, record.location)
        });
        Ok((all.clone().map(place).collect(), all.filter(|(_, record)| record.damaged).map(place).collect()))
    }

    pub(crate) fn size_and_copies(&self, pack: PackId) -> Result<SizeAndCopies> {
        if let Some(place) = self.places.read().get(&pack) {
            return Ok(place.clone());
        }
        let record = self.catalog.read_blocking(|view| PACKS.require(view, &pack))?;
        if record.copies.iter().any(|copy| self.providers.member(*copy).is_none()) {
            self.providers.refresh(&self.catalog)?;
        }
        let place = (record.size, Arc::from(record.copies));
        // The commit that indexed the pack was undone. Another may index it again, so this is not cached.
        if record.size == 0 {
            return Ok(place);
        }
        let mut known = self.places.write();
        if known.len() >= MAX_KNOWN_PLACES {
            known.clear();
        }
        Ok(known.entry(pack).or_insert(place).clone())
    }

    /// Reads and verifies `run`: chunks that lie next to each other in one pack. `mean_length` is that of all
    /// runs of the request.
    fn read_run(&self, run: Vec<LocatedChunk>, route: ReadRoute, mean_length: usize) -> Outcomes {
        let pack = run[0].1.pack;
        let (size, sources) = match (route, self.size_and_copies(pack)) {
            (ReadRoute::Only(member), _) => (0, vec![member.clone()]),
            (_, Ok((size, copies))) => (size, self.providers.sources(pack, &copies)),
            (_, Err(error)) => return run.into_iter().map(|copy| (copy, Err(error.clone()))).collect(),
        };
        let Some((first, others)) = sources.split_first() else {
            return run.into_iter().map(|copy| (copy, Err(no_copy(pack)))).collect();
        };
        let range = run[0].1.offset..run[run.len() - 1].1.range().end;
        let stored = match route {
            ReadRoute::Cached => self.providers.read_cached(first, pack, size, range.clone(), mean_length),
            _ => first.read(pack, range.clone()),
        };
        let within = |location: &Location| {
            (location.offset - range.start) as usize..(location.range().end - range.start) as usize
        };
        let verify = |(chunk, location): LocatedChunk| {
            (
                (chunk, location),
                stored
                    .clone()
                    .and_then(|stored| self.verify(chunk, location, stored.slice(within(&location)))),
            )
        };
        let mut outcomes: Outcomes = run.into_iter().map(verify).collect();
        if outcomes.iter().all(|(_, outcome)| outcome.is_ok()) {
            return outcomes;
        }

        self.providers.forget_cached(pack, range);
        // The fault may lie in the cache, or beyond the end of a pack that is cut short.
        let may_differ = |error: &Error| error.kind() == ErrorKind::Damaged && !is_archived(error);
        self.read_again(first, &mut outcomes, may_differ, true);
        let is_damaged = |outcome: &Result<VerifiedChunk>| {
            outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damaged)
        };
        let had_damage = outcomes.iter().any(|(_, outcome)| is_damaged(outcome));
        others.iter().for_each(|member| self.read_again(member, &mut outcomes, |_| true, false));
        if had_damage && !others.is_empty() && matches!(route, ReadRoute::Cached) {
            // The result of the read holds even if the mark cannot be saved.
            let _ = self.mark_bad_copy(pack);
        }
        outcomes
    }

    /// Retries on `member` each chunk whose error passes `is_due`. A new `Damaged` error replaces the earlier
    /// error only if `overrules` is set, since a copy that was unreachable may be good.
    fn read_again(
        &self,
        member: &Member,
        outcomes: &mut Outcomes,
        is_due: impl Fn(&Error) -> bool,
        overrules: bool,
    ) {
        let mut unreachable: Option<Error> = None;
        for ((chunk, location), outcome) in
            outcomes.iter_mut().filter(|(_, outcome)| outcome.as_ref().is_err_and(&is_due))
        {
            let stored =
                unreachable.clone().map_or_else(|| member.read(location.pack, location.range()), Err);
            match stored.and_then(|stored| self.verify(*chunk, *location, stored)) {
                Err(error) if error.kind() == ErrorKind::Damaged && !overrules => {}
                again => {
                    unreachable =
                        again.as_ref().err().filter(|error| error.kind() != ErrorKind::Damaged).cloned();
                    *outcome = again;
                }
            }
        }
    }

    fn verify(&self, chunk: ChunkRef, location: Location, stored: Bytes) -> Result<VerifiedChunk> {
        let Location { pack, offset, codec, .. } = location;
        let damaged = |why: &dyn std::fmt::Display| {
            Error::new(
                ErrorKind::Damaged,
                format!("the chunk at byte {offset} of pack {pack} is damaged: {why}"),
            )
        };
        let encoded = match &self.identity.cipher {
            Some(cipher) => cipher
                .open(Subject::Chunk(chunk.id), &stored)
                .ok_or_else(|| damaged(&"it does not decrypt"))?,
            None => stored.clone(),
        };
        let data =
            decode(codec, encoded.clone(), chunk.id, chunk.length as usize).map_err(|why| damaged(&why))?;
        Ok(VerifiedChunk { stored, encoded, data })
    }

    /// Forgets where packs are. Call it when a new epoch begins.
    pub(crate) fn forget_places(&self) {
        self.places.write().clear();
    }
}

/// Splits `chunks` into batches that may be in memory together.
pub(crate) fn batches(chunks: &[ChunkRef]) -> impl Iterator<Item = &[ChunkRef]> {
    let mut rest = chunks;
    std::iter::from_fn(move || {
        let mut length = 0;
        let fits = |chunk: &&ChunkRef| {
            length += u64::from(chunk.length);
            length <= MAX_BATCH
        };
        rest.split_off(..rest.iter().take_while(fits).count().max(1))
    })
}

/// Groups neighbours in a pack, which are then read at once.
fn runs(mut copies: Vec<LocatedChunk>) -> Vec<Vec<LocatedChunk>> {
    copies.sort_unstable_by_key(|(_, location)| (location.pack, location.offset));
    let (mut runs, mut length) = (Vec::<Vec<LocatedChunk>>::new(), 0);
    for (chunk, location) in copies {
        length += u64::from(chunk.length);
        let follows = |(_, last): &LocatedChunk| {
            last.pack == location.pack && location.offset <= last.range().end.saturating_add(MAX_GAP)
        };
        match runs.last_mut().filter(|run| length <= MAX_RUN && run.last().is_some_and(follows)) {
            Some(run) => run.push((chunk, location)),
            None => {
                length = chunk.length.into();
                runs.push(vec![(chunk, location)]);
            }
        }
    }
    runs
}

fn no_copy(pack: PackId) -> Error {
    Error::new(ErrorKind::Damaged, format!("pack {pack} is on no provider"))
}

#[cfg(test)]
mod tests {
    use blobferry_chunker::Codec;

    use super::*;

    #[test]
    fn a_run_is_bounded_by_what_it_decompresses_to() {
        let copy = |offset| {
            let location = Location { pack: PackId(1), offset, stored_length: 50, codec: Codec::Zstd };
            (ChunkRef { id: ChunkId([0; 32]), length: 1 << 20 }, location)
        };
        let copies = (0..20).map(|index| index * 50).chain([1 << 20]).map(copy).collect();
        assert_eq!(runs(copies).iter().map(Vec::len).collect::<Vec<_>>(), [8, 8, 4, 1]);
    }

    #[test]
    fn a_batch_is_bounded_by_what_it_decompresses_to() {
        let chunks = [ChunkRef { id: ChunkId([0; 32]), length: 4 << 20 }; 9];
        assert_eq!(batches(&chunks).map(<[_]>::len).collect::<Vec<_>>(), [4, 4, 1]);
    }
}
