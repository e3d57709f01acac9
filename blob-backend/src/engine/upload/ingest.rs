//! The work on one span: cut, hash, look up, compress, pack.

use std::{collections::BTreeMap, ops::Range};

use blobferry_chunker::{BLOCK, ChunkId, Codec, blocks, cut, encode};
use blobferry_dsi::Result;
use bytes::Bytes;

use super::{Plan, adler::Sums, delta::Source};
use crate::{
    engine::{
        Core,
        packs::{CheckedPacks, Encoded, Location, NewChunk, Readable},
        read::Snapshot,
        repository::Subject,
        tree::{ChunkRef, Extent, Tree},
    },
    provider::Priority,
};

/// Received bytes of one span, by offset in the upload's tree.
pub(super) type Pieces = BTreeMap<u64, Bytes>;

/// One job.
pub(super) enum Work {
    Bytes(Pieces),
    /// A range in one span, and the parts of it that are not zeros.
    Parts(Range<u64>, Vec<(Range<u64>, Source)>),
    /// Whole spans of a version from an offset on, or of zeros.
    Spans(Range<u64>, Option<(Snapshot, u64)>),
}

/// Consecutive bytes, turned into extents. What no extent covers is zeros.
pub(super) struct Run {
    /// Lies in one span, unless `shared_from` is set.
    pub(super) range: Range<u64>,
    pub(super) extents: Vec<Extent>,
    /// The extents whose chunks the catalog had when they were looked up.
    pub(super) hits: Vec<Extent>,
    /// The chunks that it did not have.
    pub(super) new_chunks: Vec<NewChunk>,
    /// The stored copies that some of `new_chunks` replace, because their packs are not whole.
    pub(super) replaced: Vec<(ChunkId, Location)>,
    /// Set if the run is whole spans of a tree from an offset on. The upload's handle pins the
    /// trees that it copies from.
    pub(super) shared_from: Option<(Tree, u64)>,
    /// Empty unless it came as bytes.
    pub(super) sums: Sums,
}

impl Run {
    pub(super) fn new(range: Range<u64>) -> Self {
        Self {
            range,
            extents: Vec::new(),
            hits: Vec::new(),
            new_chunks: Vec::new(),
            replaced: Vec::new(),
            shared_from: None,
            sums: Sums::default(),
        }
    }
}

/// A chunk that has been cut or received.
pub(super) struct Found {
    pub(super) extent: Extent,
    pub(super) bytes: Bytes,
    /// Set if `bytes` are encoded already.
    pub(super) codec: Option<Codec>,
}

/// How an upload uses the chunks that the store has.
#[derive(Clone, Copy)]
pub(super) struct Dedup<'a> {
    /// If not, every chunk is stored.
    pub(super) is_on: bool,
    pub(super) checked: &'a CheckedPacks,
}

impl Core {
    /// Blocks, also while the provider is behind.
    pub(super) fn ingest(&self, work: &Work, plan: &Plan, dedup: Dedup) -> Result<Vec<Run>> {
        self.check_room()?;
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

    fn ingest_bytes(&self, rope: Rope, plan: &Plan, dedup: Dedup) -> Result<Run> {
        let range = rope.range();
        let found = cut(rope.blocks(), plan.chunk_size).into_iter().map(|within| {
            let start = range.start + within.start as u64;
            let bytes = rope.slice(start, within.len());
            let chunk = ChunkRef { id: ChunkId::of(&bytes), length: bytes.len() as u32 };
            Found { extent: Extent::whole(start, chunk), bytes, codec: None }
        });
        let sums =
            rope.0.iter().map(|(offset, data)| Sums::of(*offset, data)).fold(Sums::default(), Sums::plus);
        self.store_chunks(Run { sums, ..Run::new(range.clone()) }, found.collect(), plan, dedup)
    }

    /// Adds chunks to `run`, and packs those that are new.
    pub(super) fn store_chunks(
        &self,
        mut run: Run,
        chunks: Vec<Found>,
        plan: &Plan,
        dedup: Dedup,
    ) -> Result<Run> {
        if chunks.is_empty() {
            return Ok(run);
        }
        // Chunks pass from the packer to the catalog, so looking in this order misses none.
        let in_flight: Vec<_> = chunks.iter().map(|found| self.packer.find(found.extent.chunk)).collect();
        let ids: Vec<_> = chunks.iter().map(|found| found.extent.chunk.id).collect();
        let known = in_flight.into_iter().zip(self.find_chunks(&ids, dedup.checked)?);
        let mut encoded = Vec::new();
        for (Found { extent, bytes, codec }, (in_flight, mut indexed)) in chunks.into_iter().zip(known) {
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
                encoded.push(Encoded { chunk: extent.chunk, codec, bytes });
            }
        }
        if !encoded.is_empty() {
            run.new_chunks.extend(self.packer.add(&encoded, plan.replicas, Priority::Upload)?);
        }
        Ok(run)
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
