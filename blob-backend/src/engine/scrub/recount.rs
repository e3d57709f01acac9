//! Recounts the references in one state of the catalog.
//!
//! A first pass adds up a hash of every reference, and subtracts that of every recorded count, in a fixed
//! number of buckets. Only the buckets that do not come to zero are counted exactly.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
};

use blobferry_chunker::ChunkId;
use blobferry_dsi::{Result, ScrubReport};

use super::damage::Damage;
use crate::{
    catalog::{View, table},
    engine::{
        blobs::{leases::LEASES, records::VERSIONS},
        packs::{chunk_index::CHUNKS, registry::PACKS},
        tree::{NodeId, Tree, forest::NODES, refs},
        upload::record::UPLOADS,
    },
    provider::PackId,
};

const BUCKETS: usize = 1 << 16;

/// Something that the catalog keeps a count of.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Counted {
    NodeReferences(NodeId),
    /// A node that has a reference count must be stored exactly once.
    NodeCopies(NodeId),
    ChunkReferences(ChunkId),
    LiveBytes(PackId),
}

/// An amount that was found, and one that is recorded.
type Amounts = (u64, u64);

pub(super) fn check(view: &dyn View, report: &mut ScrubReport, damage: &mut Damage) -> Result<()> {
    table::check_rows(view, |error| report.add_fault(error.to_string()))?;
    let hasher = RandomState::new();
    let bucket_of = |counted: &Counted| (hasher.hash_one(counted) >> 32) as usize % BUCKETS;
    let mut buckets = vec![0_u64; BUCKETS];
    tally(view, |counted, (found, recorded)| {
        let bucket = &mut buckets[bucket_of(&counted)];
        *bucket =
            bucket.wrapping_add((hasher.hash_one(counted) | 1).wrapping_mul(found.wrapping_sub(recorded)));
    })?;
    if buckets.iter().all(|sum| *sum == 0) {
        return Ok(());
    }
    let mut exact: HashMap<Counted, Amounts> = HashMap::new();
    tally(view, |counted, (found, recorded)| {
        if buckets[bucket_of(&counted)] != 0 {
            let sums = exact.entry(counted).or_default();
            *sums = (sums.0.saturating_add(found), sums.1.saturating_add(recorded));
        }
    })?;
    for (counted, (found, recorded)) in exact.into_iter().filter(|(_, (found, recorded))| found != recorded) {
        report.add_fault(match counted {
            Counted::NodeReferences(id) => {
                damage.nodes.extend(Some(id).filter(|id| !matches!(NODES.get(view, id), Ok(Some(_)))));
                format!("tree node {id} has {found} references, and the catalog counts {recorded}")
            }
            Counted::NodeCopies(id) if found == 0 => {
                damage.nodes.insert(id);
                format!("tree node {id} is missing or damaged")
            }
            Counted::NodeCopies(id) => format!("tree node {id} has no reference count"),
            Counted::ChunkReferences(id) => {
                damage.chunks.extend(Some(id).filter(|_| recorded == 0));
                format!("chunk {id} has {found} references, and the catalog counts {recorded}")
            }
            Counted::LiveBytes(pack) => {
                format!("pack {pack} has {found} live bytes, and the catalog counts {recorded}")
            }
        });
    }
    Ok(())
}

/// Passes `add` every reference and every recorded count. Rows that fail their checksum are reported already,
/// and count as missing.
fn tally(view: &dyn View, mut add: impl FnMut(Counted, Amounts)) -> Result<()> {
    let mut add_root =
        |tree: Tree| tree.root().into_iter().for_each(|root| add(Counted::NodeReferences(root), (1, 0)));
    VERSIONS.for_each_valid(view, |_, version| add_root(version.tree))?;
    UPLOADS.for_each_valid(view, |_, upload| add_root(upload.tree()))?;
    LEASES.for_each_valid(view, |_, leases| add_root(leases.version.tree))?;
    refs::RELEASES.for_each_valid(view, |id, count| add(Counted::NodeReferences(id), (count, 0)))?;
    refs::NODE_REFS.for_each_valid(view, |id, count| {
        add(Counted::NodeReferences(id), (0, count));
        add(Counted::NodeCopies(id), (0, 1));
    })?;
    NODES.for_each_valid(view, |id, node| {
        if node.id() == id {
            add(Counted::NodeCopies(id), (1, 0));
            node.child_ids().for_each(|child| add(Counted::NodeReferences(child), (1, 0)));
            node.chunks().iter().for_each(|chunk| add(Counted::ChunkReferences(chunk.id), (1, 0)));
        }
    })?;
    CHUNKS.for_each_valid(view, |id, chunk| {
        add(Counted::ChunkReferences(id), (0, chunk.references));
        add(Counted::LiveBytes(chunk.location.pack), (chunk.location.stored_length.into(), 0));
    })?;
    PACKS.for_each_valid(view, |pack, record| add(Counted::LiveBytes(pack), (0, record.live_bytes.into())))
}
