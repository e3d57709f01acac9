//! An index that finds an account's versions by their content.

use blobferry_dsi::Result;

use super::records::{BlobId, Version};
use crate::catalog::{Space, Table, Txn, View};

/// The account, the size and the root's hash, followed by the blob and the version number.
type Key = (((String, u64), [u8; 32]), (BlobId, u64));

const CONTENTS: Table<Key, ()> = Table::new(Space::Contents);

pub(super) fn add(txn: &mut Txn, account: &str, version: &Version) {
    CONTENTS.put(txn, &key(account, version), &());
}

pub(super) fn remove(txn: &mut Txn, account: &str, version: &Version) {
    CONTENTS.remove(txn, &key(account, version));
}

/// The first `limit` versions of `account` that have this size, and this root if one is given.
/// They may belong to blobs that are deleted.
pub(crate) fn find(
    view: &dyn View,
    account: &str,
    size: u64,
    root: Option<[u8; 32]>,
    limit: usize,
) -> Result<Vec<(BlobId, u64)>> {
    let of_size = (account.to_owned(), size);
    let rows = match root {
        Some(root) => CONTENTS.page(view, &(of_size, root), None, limit)?,
        None => CONTENTS.page(view, &of_size, None, limit)?,
    };
    Ok(rows.into_iter().map(|((_, version), ())| version).collect())
}

fn key(account: &str, version: &Version) -> Key {
    let root = version.record.tree.root().map_or([0; 32], |root| root.0);
    (((account.to_owned(), version.record.size), root), (version.blob, version.number))
}
