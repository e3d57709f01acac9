//! Finds the versions that depend on damaged chunks or tree nodes.

use std::collections::HashSet;

use blobferry_chunker::ChunkId;
use blobferry_dsi::{Result, ScrubReport, VersionList};

use crate::{
    catalog::{Catalog, View},
    engine::{
        blobs::{
            BlobId,
            records::{BLOBS, VERSIONS},
        },
        packs::chunk_index::CHUNKS,
        tree::{NodeId, forest::NODES},
    },
    reports::list_version,
};

/// The chunks and tree nodes that cannot be read.
#[derive(Clone, Default)]
pub(super) struct Damage {
    pub(super) chunks: HashSet<ChunkId>,
    pub(super) nodes: HashSet<NodeId>,
}

pub(super) fn name_damaged_versions(
    view: &dyn View,
    mut damage: Damage,
    report: &mut ScrubReport,
    name: impl Fn(&dyn View, BlobId) -> Result<String>,
) -> Result<()> {
    if damage.chunks.is_empty() && damage.nodes.is_empty() {
        return Ok(());
    }
    // Each pass marks the parents of damaged nodes, until no more are found.
    let mut known = None;
    while known.replace(damage.nodes.len()) != Some(damage.nodes.len()) {
        NODES.for_each(view, |id, node| {
            let Ok(node) = node else { return Ok(()) };
            if node.chunks().iter().any(|chunk| damage.chunks.contains(&chunk.id))
                || node.child_ids().any(|child| damage.nodes.contains(&child))
            {
                damage.nodes.insert(id);
            }
            Ok(())
        })?;
    }
    VERSIONS.for_each(view, |(blob, number), record| {
        let is_damaged =
            record.is_ok_and(|record| record.tree.root().is_some_and(|root| damage.nodes.contains(&root)));
        if is_damaged && BLOBS.get(view, &blob)?.is_some() {
            list_version(&mut report.damaged, number, || name(view, blob))?;
        }
        Ok(())
    })
}

/// The versions with chunks that are marked as damaged. Reads no pack. Blocks.
pub(crate) fn marked_versions(
    catalog: &Catalog,
    name: impl Fn(&dyn View, BlobId) -> Result<String>,
) -> Result<VersionList> {
    let (mut report, mut damage) = (ScrubReport::default(), Damage::default());
    catalog.read_blocking(|view| {
        CHUNKS.for_each_valid(view, |id, record| damage.chunks.extend(record.damaged.then_some(id)))?;
        name_damaged_versions(view, damage, &mut report, name)
    })?;
    Ok(report.damaged)
}
