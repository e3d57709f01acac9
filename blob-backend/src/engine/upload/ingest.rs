//! Stores one span: cuts it into chunks, hashes them, looks them up, and compresses and packs the new ones.

use std::{ops::Range, sync::Arc};

use blobferry_chunker::{BLOCK, ChunkId, Codec, blocks, cut, decode, encode};
use blobferry_dsi::{EncodedChunk, Error, ErrorKind, Result};
use bytes::Bytes;

use super::{
    adler::AdlerSums,
    plan::UploadPlan,
    work::{Run, Source, Work},
};
use crate::{
    engine::{
        blobs::Transactions,
        packs::{CheckedPacks, ChunkRef, ChunkToStore, PackReader, Packer, Readable, presence},
        repository::{Identity, Subject},
        tree::{Extent, Tree},
    },
    provider::Priority,
    threads::WorkerPool,
};

/// A chunk that has been cut or received.
pub(super) struct InputChunk {
    pub(super) extent: Extent,
    pub(super) bytes: Bytes,
    /// Set if `bytes` are encoded already.
    pub(super) codec: Option<Codec>,
}

/// Says whether an upload reuses the chunks that the store has, and which of their packs it has checked.
#[derive(Clone, Copy)]
pub(super) struct Dedup<'a> {
    /// If this is false, every chunk is stored again.
    pub(super) is_on: bool,
    pub(super) checked: &'a CheckedPacks,
}

/// Turns the bytes of a span into chunks in packs.
pub(crate) struct Ingester {
    transactions: Arc<Transactions>,
    packs: Arc<PackReader>,
    pub(super) packer: Arc<Packer>,
    identity: Identity,
    /// These cut, hash and compress.
    pub(super) workers: WorkerPool,
}

impl Ingester {
    pub(crate) fn new(
        transactions: &Arc<Transactions>,
        packs: &Arc<PackReader>,
        packer: &Arc<Packer>,
        identity: &Identity,
        workers: usize,
    ) -> Self {
        Self {
            transactions: transactions.clone(),
            packs: packs.clone(),
            packer: packer.clone(),
            identity: identity.clone(),
            workers: WorkerPool::new(workers),
        }
    }

    /// Does one job. Blocks, also while the providers are behind with writing packs.
    pub(super) fn ingest(&self, work: &Work, plan: &UploadPlan, dedup: Dedup) -> Result<Vec<Run>> {
        self.transactions.check_room()?;
        match work {
            Work::Bytes(pieces) => {
                let pieces: Vec<_> = pieces.iter().map(|(&offset, data)| (offset, data.clone())).collect();
                let runs = pieces.chunk_by(|(offset, data), (next, _)| offset + data.len() as u64 == *next);
                runs.map(|run| self.ingest_bytes(Rope::new(run), plan, dedup)).collect()
            }
            Work::Parts(range, parts) => Ok(vec![self.ingest_parts(range.clone(), parts, plan, dedup)?]),
            Work::Spans(range, source) => {
                let (base, from) = source.clone().unzip();
                Ok(vec![Run {
                    shared_from: Some((
                        base.map_or(Tree::EMPTY, |base| base.version.record.tree),
                        from.unwrap_or(range.start),
                    )),
                    ..Run::new(range.clone())
                }])
            }
        }
    }

    fn ingest_bytes(&self, rope: Rope, plan: &UploadPlan, dedup: Dedup) -> Result<Run> {
        let range = rope.range();
        let found = cut(rope.blocks(), plan.chunk_size).into_iter().map(|within| {
            let start = range.start + within.start as u64;
            let bytes = rope.slice(start, within.len());
            let chunk = ChunkRef { id: ChunkId::of(&bytes), length: bytes.len() as u32 };
            InputChunk { extent: Extent::whole(start, chunk), bytes, codec: None }
        });
        let sums = rope
            .0
            .iter()
            .map(|(offset, data)| AdlerSums::of(*offset, data))
            .fold(AdlerSums::default(), AdlerSums::plus);
        self.store_chunks(Run { sums, ..Run::new(range.clone()) }, found.collect(), plan, dedup)
    }

    /// Adds chunks to `run`, and packs those that are new.
    pub(super) fn store_chunks(
        &self,
        mut run: Run,
        chunks: Vec<InputChunk>,
        plan: &UploadPlan,
        dedup: Dedup,
    ) -> Result<Run> {
        if chunks.is_empty() {
            return Ok(run);
        }
        // Chunks pass from the packer to the catalog, so looking in this order misses none.
        let in_flight: Vec<_> = chunks.iter().map(|found| self.packer.find(found.extent.chunk)).collect();
        let ids: Vec<_> = chunks.iter().map(|found| found.extent.chunk.id).collect();
        let known = in_flight.into_iter().zip(presence::find_chunks(&self.packs, &ids, dedup.checked)?);
        let mut encoded = Vec::new();
        for (InputChunk { extent, bytes, codec }, (in_flight, mut indexed)) in chunks.into_iter().zip(known) {
            run.extents.push(extent);
            let lost = indexed.take_if(|indexed| indexed.pack != Readable::Whole);
            run.replaced.extend(lost.map(|lost| (extent.chunk.id, lost.location)));
            if let Some(in_flight) = in_flight {
                run.new_chunks.push(in_flight);
            } else if indexed.is_some() && dedup.is_on {
                run.hits.push(extent);
            } else {
                let (codec, mut bytes) =
                    codec.map_or_else(|| encode(bytes.clone()), |codec| (codec, bytes.clone()));
                if let Some(cipher) = &self.identity.cipher {
                    bytes = cipher.seal(Subject::Chunk(extent.chunk.id), &bytes);
                }
                encoded.push(ChunkToStore { chunk: extent.chunk, codec, bytes });
            }
        }
        if !encoded.is_empty() {
            run.new_chunks.extend(self.packer.add(&encoded, plan.replicas, Priority::Upload)?);
        }
        Ok(run)
    }

    /// Verifies and stores the parts of `range`, which lies in one span. Blocks.
    pub(super) fn ingest_parts(
        &self,
        range: Range<u64>,
        parts: &[(Range<u64>, Source)],
        plan: &UploadPlan,
        dedup: Dedup,
    ) -> Result<Run> {
        let (mut run, mut found) = (Run::new(range), Vec::new());
        for (place, source) in parts {
            match source {
                Source::Chunk(EncodedChunk { hash, length, bytes, .. }) => {
                    let codec = Codec::of(bytes, *length as usize);
                    let chunk = ChunkRef { id: ChunkId(*hash), length: *length };
                    decode(codec, bytes.clone(), chunk.id, *length as usize).map_err(|why| {
                        Error::new(
                            ErrorKind::Invalid,
                            format!("the chunk at byte {} is refused: {why}", place.start),
                        )
                    })?;
                    found.push(InputChunk {
                        extent: Extent::whole(place.start, chunk),
                        bytes: bytes.clone(),
                        codec: Some(codec),
                    });
                }
                Source::Copy(base, from) => {
                    let extents = base.extents(*from..from + (place.end - place.start), usize::MAX)?;
                    run.extents.extend(extents.into_iter().map(|extent| extent.moved(*from, place.start)));
                }
            }
        }
        self.store_chunks(run, found, plan, dedup)
    }
}

/// Consecutive pieces, none of which ends inside a block but the last.
struct Rope(Vec<(u64, Bytes)>);

impl Rope {
    /// `pieces` is not empty. They are copied only if a block is split between two.
    fn new(pieces: &[(u64, Bytes)]) -> Self {
        if pieces[1..].iter().all(|(offset, _)| offset.is_multiple_of(BLOCK as u64)) {
            return Self(pieces.to_vec());
        }
        let whole = pieces.iter().map(|(_, data)| &data[..]).collect::<Vec<_>>().concat();
        Self(vec![(pieces[0].0, whole.into())])
    }

    fn range(&self) -> Range<u64> {
        let (last_offset, last) = &self.0[self.0.len() - 1];
        self.0[0].0..last_offset + last.len() as u64
    }

    fn blocks(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().flat_map(|(offset, data)| blocks(*offset, data))
    }

    /// Copies only what crosses a border between pieces.
    fn slice(&self, start: u64, length: usize) -> Bytes {
        let first = self.0.partition_point(|(offset, _)| *offset <= start) - 1;
        let (offset, data) = &self.0[first];
        let head = data.slice((start - offset) as usize..);
        if head.len() >= length {
            return head.slice(..length);
        }
        let mut joined = Vec::with_capacity(length);
        for data in std::iter::once(&head).chain(self.0[first + 1..].iter().map(|(_, data)| data)) {
            joined.extend_from_slice(&data[..data.len().min(length - joined.len())]);
        }
        joined.into()
    }
}
