//! Adds up the space that files take.

use blobferry_dsi::{Error, ErrorKind, Result, StorePath, Usage, layout};

use super::{
    handle::Namespace,
    resolve::{self, Resolved},
    walk::Walk,
};
use crate::{
    catalog::View,
    engine::blobs::{BlobId, queries, records::BLOBS},
    reports::add_bytes,
};

/// Adds up the files at and below `path`. For a path above the homes, a user who is no administrator gets the
/// figures of their own home.
pub(crate) fn usage(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<Usage> {
    let home = layout::home(&namespace.user)?;
    let path = if home.starts_with(path) && !namespace.user.is_admin() { &home } else { path };
    let (Resolved::Folder(_, top) | Resolved::File(top, _)) = resolve::find(namespace, view, path)?.0 else {
        return Err(Error::new(ErrorKind::Invalid, "name a file or a folder"));
    };
    let mut usage = Usage::default();
    let mut add = |blobs: Vec<BlobId>| {
        // A long walk goes on in a newer snapshot, in which a file may be gone.
        for blob in BLOBS.get_many(view, &blobs)?.into_iter().flatten() {
            usage.files += 1;
            usage.versions += blob.versions;
            usage.logical_bytes = add_bytes(usage.logical_bytes, blob.logical_bytes);
            usage.charged_bytes = add_bytes(usage.charged_bytes, blob.charged);
        }
        Ok::<_, Error>(())
    };
    add(Vec::from_iter(top.blob()))?;
    if let Some(mut walk) = top.folder().map(|folder| Walk::below(folder, ())) {
        while let Some(page) = walk.next_of_all(view)? {
            add(page.occupants.iter().filter_map(|occupant| occupant.entry.blob()).collect())?;
        }
    }
    usage.store = namespace.user.is_admin().then(|| queries::store_usage(view)).transpose()?;
    Ok(usage)
}
