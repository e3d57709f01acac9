//! Reference counts of nodes.
//!
//! A node's count is the number of parents' slots, versions, uploads, leases and queued releases
//! that name it. A node is stored exactly while its count is above zero, and for that time holds one
//! reference to each child slot or distinct chunk.

use std::collections::BTreeMap;

use blobferry_chunker::ChunkId;
use blobferry_dsi::{Error, ErrorKind, Result};

use super::{
    forest::{Draft, NODES, load},
    node::{Node, NodeId},
    shape::Tree,
};
use crate::{
    catalog::{Space, Table, Txn},
    engine::packs::chunk_index,
};

pub(crate) const NODE_REFS: Table<NodeId, u64> = Table::new(Space::NodeRefs);
/// References that their holders have given up, and that the collector has yet to drop.
pub(crate) const RELEASES: Table<NodeId, u64> = Table::new(Space::Releases);

type Counts<K> = BTreeMap<K, u64>;

/// Adds a reference to `tree`, storing the nodes of `draft` that it needs.
pub(crate) fn retain(txn: &mut Txn, tree: Tree, draft: &Draft) -> Result<()> {
    let mut gained: Counts<NodeId> = tree.root().map(|root| (root, 1)).into_iter().collect();
    let mut chunks_gained = Counts::new();
    while !gained.is_empty() {
        let current = NODE_REFS.get_many(txn, gained.keys())?;
        for ((id, count), current) in std::mem::take(&mut gained).into_iter().zip(current) {
            if current.is_none() {
                let node = draft.nodes.get(&id).ok_or_else(|| miscounted(id))?;
                NODES.put(txn, &id, node);
                count_references(node, &mut gained, &mut chunks_gained);
            }
            NODE_REFS.put(txn, &id, &(current.unwrap_or(0) + count));
        }
    }
    chunk_index::retain(txn, &chunks_gained)
}

/// Drops a reference to `tree`, and frees at once what that leaves unused. Use it only for a tree that no
/// reader can have pinned, and that shares all but a few nodes with another.
pub(crate) fn release_now(txn: &mut Txn, tree: Tree) -> Result<()> {
    let mut lost: Counts<NodeId> = tree.root().map(|root| (root, 1)).into_iter().collect();
    while !lost.is_empty() {
        lost = drop_references(txn, &lost)?;
    }
    Ok(())
}

/// Hands a reference to `tree` to the collector.
pub(crate) fn release_later(txn: &mut Txn, tree: Tree) -> Result<()> {
    enqueue(txn, &tree.root().map(|root| (root, 1)).into_iter().collect())
}

/// Drops queued references, and queues those of the nodes that this frees.
pub(crate) fn drop_queued(txn: &mut Txn, releases: &[(NodeId, u64)]) -> Result<()> {
    let queued = RELEASES.get_many(txn, releases.iter().map(|(id, _)| id))?;
    let mut lost = Counts::new();
    for (&(id, wanted), queued) in releases.iter().zip(queued) {
        let Some(queued) = queued else { continue };
        match queued.saturating_sub(wanted) {
            0 => RELEASES.remove(txn, &id),
            left => RELEASES.put(txn, &id, &left),
        }
        lost.insert(id, wanted.min(queued));
    }
    let children = drop_references(txn, &lost)?;
    enqueue(txn, &children)
}

fn enqueue(txn: &mut Txn, releases: &Counts<NodeId>) -> Result<()> {
    for ((id, count), queued) in releases.iter().zip(RELEASES.get_many(txn, releases.keys())?) {
        RELEASES.put(txn, id, &(queued.unwrap_or(0) + count));
    }
    Ok(())
}

/// Returns the references to other nodes that the freed nodes held.
fn drop_references(txn: &mut Txn, lost: &Counts<NodeId>) -> Result<Counts<NodeId>> {
    let (mut children_lost, mut chunks_lost) = (Counts::new(), Counts::new());
    for ((id, count), current) in lost.iter().zip(NODE_REFS.get_many(txn, lost.keys())?) {
        match current.and_then(|current| current.checked_sub(*count)).ok_or_else(|| miscounted(*id))? {
            0 => {
                count_references(&load(txn, *id)?, &mut children_lost, &mut chunks_lost);
                NODES.remove(txn, id);
                NODE_REFS.remove(txn, id);
            }
            left => NODE_REFS.put(txn, id, &left),
        }
    }
    chunk_index::release(txn, &chunks_lost)?;
    Ok(children_lost)
}

fn count_references(node: &Node, children: &mut Counts<NodeId>, chunks: &mut Counts<ChunkId>) {
    for (_, child) in node.children() {
        *children.entry(child.id).or_default() += 1;
    }
    for chunk in node.chunks() {
        *chunks.entry(chunk.id).or_default() += 1;
    }
}

fn miscounted(id: NodeId) -> Error {
    Error::new(ErrorKind::Damaged, format!("the reference count of tree node {id} is too low"))
}
