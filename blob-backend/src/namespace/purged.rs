//! Remembers where purged files lay and with whom they were shared, for as long as they are pinned. A pin
//! keeps a version, but gives no right to read it.

use blobferry_dsi::{Result, StorePath};

use super::{
    entry::{Slot, Target},
    place::Place,
    rights,
};
use crate::{
    catalog::{Catalog, Durability, Space, Table, Txn, View},
    engine::blobs::{BlobId, leases},
};

const FORMER_PLACES: Table<BlobId, Place> = Table::new(Space::FormerPlaces);

/// Call this for a file that is being purged. Its shares end now or, if it is pinned, with its last pin.
pub(super) fn keep_rights_for_pins(txn: &mut Txn, blob: BlobId, slot: &Slot) -> Result<()> {
    if !leases::is_pinned(txn, blob)? {
        return rights::end_all(txn, Target::File(blob));
    }
    FORMER_PLACES.put(txn, &blob, &Place::at(txn, slot.clone())?);
    Ok(())
}

/// Where `target` lies, or lay if it is a purged file that is pinned.
pub(super) fn last_place(view: &dyn View, target: Target) -> Result<Option<Place>> {
    match (Place::of(view, target)?, target) {
        (None, Target::File(blob)) => FORMER_PLACES.get(view, &blob),
        (place, _) => Ok(place),
    }
}

/// Returns the pinned files that lay at `path` when they were purged. It scans a table, so do not call it in
/// a transaction.
pub(super) fn formerly_at(view: &dyn View, path: &StorePath) -> Result<Vec<BlobId>> {
    let mut blobs = Vec::new();
    FORMER_PLACES
        .for_each_valid(view, |blob, place| blobs.extend((place.path == path.as_str()).then_some(blob)))?;
    Ok(blobs)
}

/// Forgets the files whose last pin has ended. Blocks.
pub(super) fn forget_unpinned(catalog: &Catalog) -> Result<()> {
    catalog.for_each_page(&FORMER_PLACES, |view, page| {
        let mut unpinned = Vec::new();
        for (blob, _) in page {
            unpinned.extend((!leases::is_pinned(view, blob)?).then_some(blob));
        }
        if unpinned.is_empty() {
            return Ok(());
        }
        // A purged file can be pinned only through an existing pin, so none of them gains one meanwhile.
        let forget = move |txn: &mut Txn| {
            unpinned.iter().try_for_each(|blob| {
                FORMER_PLACES.remove(txn, blob);
                rights::end_all(txn, Target::File(*blob))
            })
        };
        catalog.write(Durability::Deferred, forget).wait()
    })
}
