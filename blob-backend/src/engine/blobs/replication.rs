//! Raises the replica count of the packs that a blob uses. Chunks are shared, so a pack keeps the highest
//! count that any of its content has asked for.

use std::collections::BTreeSet;

use blobferry_dsi::{ErrorKind, Result};

use super::{records::BlobId, versions};
use crate::{
    catalog::{Catalog, Durability, Space, Table, Txn, View},
    engine::{
        packs::{chunk_index::CHUNKS, registry},
        tree::{Forest, Tree, compare},
    },
};

/// For each blob, the count that it asks for, and the last version that is known to have it.
const REPLICA_REQUESTS: Table<BlobId, (u8, u64)> = Table::new(Space::Raises);

/// Asks the collector to give `replicas` copies to the versions of `blob` above number `after`.
pub(crate) fn request(txn: &mut Txn, blob: BlobId, replicas: u8, after: u64) -> Result<()> {
    let (earlier_count, earlier_start) = REPLICA_REQUESTS.get(txn, &blob)?.unwrap_or((replicas, after));
    REPLICA_REQUESTS.put(txn, &blob, &(replicas.max(earlier_count), after.min(earlier_start)));
    Ok(())
}

/// Works off the requests: records the higher count on each pack concerned, which queues the pack for review.
/// Blocks.
pub(crate) fn raise_replicas(catalog: &Catalog) -> Result<()> {
    catalog.for_each_valid_row(&REPLICA_REQUESTS, |blob, (replicas, mut done)| {
        loop {
            let next = match catalog.read_blocking(|view| raise_next(catalog, view, blob, replicas, done)) {
                Err(error) if error.kind() == ErrorKind::Damaged => {
                    tracing::error!(%error, "a damaged version cannot be given more copies");
                    return Ok(());
                }
                next => next?,
            };
            let advance = catalog.write(Durability::Deferred, move |txn| {
                if REPLICA_REQUESTS.get(txn, &blob)? != Some((replicas, done)) {
                    return Ok(None);
                }
                match next {
                    Some(number) => REPLICA_REQUESTS.put(txn, &blob, &(replicas, number)),
                    None if versions::page(txn, blob, done, 1)?.is_empty() => {
                        REPLICA_REQUESTS.remove(txn, &blob)
                    }
                    None => {}
                }
                Ok(next)
            });
            let Some(number) = advance.wait()? else { return Ok(()) };
            done = number;
        }
    })
}

/// Raises the count of the packs that the first version after `done` adds, and returns that version's number.
fn raise_next(
    catalog: &Catalog,
    view: &dyn View,
    blob: BlobId,
    replicas: u8,
    done: u64,
) -> Result<Option<u64>> {
    let Some(version) = versions::page(view, blob, done, 1)?.pop() else { return Ok(None) };
    let (tree, before) = (
        version.record.tree,
        versions::get(view, blob, done)?.map_or(Tree::EMPTY, |before| before.record.tree),
    );
    let (mut forest, mut start) = (Forest::new(view), 0);
    while let changed = compare::differences(&mut forest, tree, before, start..version.record.size, 4096)?
        && let Some(last) = changed.last()
    {
        start = last.end;
        let mut packs = BTreeSet::new();
        for mut rest in changed {
            while let extents = forest.extents(tree, rest.clone(), 4096)?
                && let Some(last) = extents.last()
            {
                rest.start = last.range().end;
                let chunks = CHUNKS
                    .require_many(view, &extents.iter().map(|extent| extent.chunk.id).collect::<Vec<_>>())?;
                packs.extend(chunks.iter().map(|chunk| chunk.location.pack));
            }
        }
        let packs = Vec::from_iter(packs);
        catalog
            .write(Durability::Deferred, move |txn| registry::raise_replicas(txn, &packs, replicas))
            .wait()?;
    }
    Ok(Some(version.number))
}
