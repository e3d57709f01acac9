//! Purges a file, or the deleted entries of a folder, at a user's request.

use blobferry_dsi::{Conflict, Error, Result, StorePath};

use super::{
    attempts,
    entry::{DELETED, FolderId, PLACES, Target},
    handle::Namespace,
    place::Place,
    resolve, slots,
    walk::{self, Walk},
};
use crate::{catalog::Txn, engine::blobs::Transactions};

/// Purges the file at `path`, or returns the folder that is there.
pub(crate) fn purge_if_file(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
) -> Result<Option<FolderId>> {
    let (slot, entry) = resolve::owned(namespace, txn, path)?;
    if entry.blob().is_some() {
        attempts::drop_all(txn, &slot)?;
        slots::destroy(txn, &slot, entry.target)?;
    }
    Ok(entry.folder())
}

/// Purges the deleted entries at and below `top`, which is at `path`. Returns the number of files. Blocks.
pub(crate) fn purge_folder(
    namespace: &Namespace,
    transactions: &Transactions,
    path: &StorePath,
    top: FolderId,
) -> Result<u64> {
    let purge = |batch: Vec<Target>| {
        let (namespace, path) = (namespace.clone(), path.clone());
        futures::executor::block_on(
            transactions.delete(move |txn| purge_below(&namespace, txn, &path, top, &batch)),
        )
    };
    let (mut walk, mut files, mut folders, mut count) =
        (Walk::below(top, ()), Vec::new(), vec![Target::Folder(top)], 0);
    while let Some(page) = transactions.catalog.read_blocking(|view| walk.next_of_all(view))? {
        for entry in page.occupants.iter().filter(|occupant| occupant.is_deleted).map(|deleted| deleted.entry)
        {
            if entry.blob().is_some() { &mut files } else { &mut folders }.push(entry.target);
            if files.len() == walk::PAGE {
                count += purge(std::mem::take(&mut files))?;
            }
        }
    }
    // A folder was met before those in it, and goes after them.
    files.extend(folders.into_iter().rev());
    files.chunks(walk::PAGE).try_fold(count, |count, batch| Ok(count + purge(batch.to_vec())?))
}

/// Purges those of `batch` that are still deleted, and still at or below `top`. Returns the number of files.
fn purge_below(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
    top: FolderId,
    batch: &[Target],
) -> Result<u64> {
    if resolve::owned(namespace, txn, path)?.1.folder() != Some(top) {
        return Err(Error::conflict(Conflict::LostRace, "the folder was moved during the purge"));
    }
    let (mut files, mut known_inside) = (0, top);
    for (&target, slot) in batch.iter().zip(PLACES.get_many(txn, batch)?) {
        let Some(slot) = slot else { continue };
        if slot.0 != known_inside && Place::at(txn, slot.clone())?.folders.contains(&top) {
            known_inside = slot.0;
        }
        if (slot.0 == known_inside || target == Target::Folder(top))
            && DELETED.get(txn, &slot)?.is_some()
            && slots::destroy_if_empty(txn, &slot, target)?
        {
            files += u64::from(matches!(target, Target::File(_)));
        }
    }
    Ok(files)
}
