//! Lists each account's deleted files, oldest first, which is the order in which they are purged for room.

use std::time::{Duration, UNIX_EPOCH};

use blobferry_dsi::Result;

use super::entry::Deleted;
use crate::{
    catalog::{Space, Table, Txn, View},
    encoding::Timestamp,
    engine::blobs::{BlobId, records::BLOBS},
    reports::add_bytes,
};

type Key = (String, (Timestamp, BlobId));

const TRASH: Table<Key, ()> = Table::new(Space::Trash);

/// The rows that are read at one time to add up charges.
pub(super) const PAGE: usize = 1024;

/// A deleted file, and what it is charged.
pub(crate) struct Item {
    key: Key,
    pub(super) charged: u64,
}

impl Item {
    pub(super) fn blob(&self) -> BlobId {
        self.key.1.1
    }

    fn may_make_room(&self) -> bool {
        self.key.1.0 != never()
    }
}

/// Lists a deleted file. One that its owner did not delete is never purged for room. Otherwise a user with a
/// share could delete it and fill the quota, and the owner's next write would purge it.
pub(super) fn add(txn: &mut Txn, deleted: &Deleted, is_by_owner: bool) -> Result<()> {
    let Some(key) = key(txn, deleted)? else { return Ok(()) };
    TRASH.put(txn, &if is_by_owner { key } else { protected(key) }, &());
    Ok(())
}

pub(super) fn remove(txn: &mut Txn, deleted: &Deleted) -> Result<()> {
    let Some(key) = key(txn, deleted)? else { return Ok(()) };
    TRASH.remove(txn, &if TRASH.get(txn, &key)?.is_some() { key } else { protected(key) });
    Ok(())
}

/// Whether it is a file that its owner has deleted.
pub(super) fn may_make_room(view: &dyn View, deleted: &Deleted) -> Result<bool> {
    key(view, deleted)?.map_or(Ok(false), |key| Ok(TRASH.get(view, &key)?.is_some()))
}

/// The next `limit` files of `account` that may make room.
pub(super) fn oldest(
    view: &dyn View,
    account: &str,
    after: Option<&Item>,
    limit: usize,
) -> Result<Vec<Item>> {
    Ok(page(view, account, after, limit)?.into_iter().take_while(Item::may_make_room).collect())
}

/// What the deleted files of `account` are charged.
pub(super) fn charged(view: &dyn View, account: &str) -> Result<u64> {
    let (mut total, mut after) = (0, None);
    loop {
        let mut items = page(view, account, after.as_ref(), PAGE)?;
        total = items.iter().fold(total, |total: u64, item| total.saturating_add(item.charged));
        let Some(last) = items.pop() else { return Ok(total) };
        after = Some(last);
    }
}

fn page(view: &dyn View, account: &str, after: Option<&Item>, limit: usize) -> Result<Vec<Item>> {
    let rows = TRASH.page(view, &account.to_owned(), after.map(|item| &item.key), limit)?;
    let blobs = BLOBS.require_many(view, &Vec::from_iter(rows.iter().map(|((_, (_, blob)), ())| *blob)))?;
    let items = rows.into_iter().zip(blobs);
    Ok(items.map(|((key, ()), blob)| Item { key, charged: add_bytes(0, blob.charged) }).collect())
}

/// Returns the latest possible time. The files that are never purged for room are listed under it, after all
/// others.
fn never() -> Timestamp {
    Timestamp::from(UNIX_EPOCH).plus(Duration::MAX)
}

fn protected((account, (_, blob)): Key) -> Key {
    (account, (never(), blob))
}

/// Returns the key of a deleted file, or `None` for a folder.
fn key(view: &dyn View, deleted: &Deleted) -> Result<Option<Key>> {
    deleted
        .entry
        .blob()
        .map(|blob| Ok((BLOBS.require(view, &blob)?.account, (deleted.time, blob))))
        .transpose()
}
