//! Reading and deleting the versions of a file.

use blobferry_dsi::{Error, ErrorKind, FileStatus, Result, StorePath, layout::VERSIONS};

use super::{
    entry::{DELETED, ENTRIES, Entry, PLACES, Slot, Target},
    handle::Namespace,
    resolve::{self, Resolved, latest},
    slots,
};
use crate::{
    catalog::{Txn, View},
    engine::blobs::{BlobId, Version, deletion, records, versions},
};

/// Returns the latest version of a file that the user may read. The file may have been deleted.
pub(crate) fn history(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<Version> {
    let found = match resolve::find(namespace, view, path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let (folder, name) = path.parent().zip(path.name()).ok_or(error)?;
            match resolve::find(namespace, view, &folder.join(VERSIONS)?.join(name)?) {
                Ok((Resolved::Histories(_), _)) => {
                    let why = format!(
                        "this folder was removed; `blobferry ls` of {VERSIONS} in it shows its files, \
                         and `mkdir -p` and a `rollback` of each bring them back"
                    );
                    Err(Error::new(ErrorKind::NotFound, why))
                }
                found => found,
            }
        }
        found => found,
    };
    match found?.0 {
        Resolved::File(_, latest) | Resolved::History(latest) => Ok(latest),
        Resolved::Version(_) => Err(Error::new(ErrorKind::Invalid, "name the file, not one of its versions")),
        _ => Err(ErrorKind::IsADirectory.into()),
    }
}

pub(crate) fn status(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<FileStatus> {
    let latest = history(namespace, view, path)?;
    let mut status = versions::status(view, &latest)?;
    let slot = PLACES.require(view, &Target::File(latest.blob))?;
    status.deleted = DELETED.get(view, &slot)?.map(|deleted| deleted.time.into());
    Ok(status)
}

pub(crate) fn delete_version(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
    number: u64,
) -> Result<()> {
    let blob = owned_history(namespace, txn, path)?;
    let version = versions::find(txn, blob, number)?;
    if records::BLOBS.require(txn, &blob)?.versions == 1 {
        return Err(Error::new(
            ErrorKind::Invalid,
            "this is the file's only version; purge the file instead",
        ));
    }
    delete_named_version(txn, version)
}

/// Deletes a batch of the versions below `before`; returns how many.
pub(crate) fn prune(namespace: &Namespace, txn: &mut Txn, path: &StorePath, before: u64) -> Result<u64> {
    deletion::delete_oldest(txn, owned_history(namespace, txn, path)?, |version, _, _| {
        version.number < before
    })
}

fn owned_history(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<BlobId> {
    Ok(resolve::owned(namespace, view, path)?.1.blob().ok_or(ErrorKind::IsADirectory)?)
}

/// Deletes a version of a blob that has a name. The name goes with the last one.
pub(super) fn delete_named_version(txn: &mut Txn, version: Version) -> Result<()> {
    let target = Target::File(version.blob);
    let slot: Slot = PLACES.require(txn, &target)?;
    if records::BLOBS.require(txn, &version.blob)?.versions == 1 {
        return slots::destroy(txn, &slot, target);
    }
    deletion::delete_run(txn, &[version])?;
    let now = latest(txn, version.blob)?;
    if now.number < version.number
        && let Some(entry) = ENTRIES.get(txn, &slot)?
    {
        ENTRIES.put(txn, &slot, &Entry { modified: now.record.time, ..entry });
    }
    Ok(())
}
