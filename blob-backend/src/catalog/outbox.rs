//! The commits that are not in the journal yet. Each adds its batch here, in the same transaction.
//!
//! In an embedded catalog the numbers are consecutive. In a shared one they have gaps, and 7 may commit after 8;
//! but of two commits that touch the same row, the later has the higher number.

use std::collections::BTreeMap;

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    key::Key,
    space::Space,
    table::Table,
    txn::{Changes, Txn},
    view::{Order, View},
};
use crate::encoding::{Timestamp, to_bytes};

/// The last number of the last segment. Where numbers are consecutive, it is the highest that has left the outbox.
const LAST_SHIPPED: Table<String, u64> = Table::new(Space::Journal);
/// A segment holds whole batches, and must fit in an object.
const MAX_BATCH: usize = 192 << 20;
const PAGE: usize = 64;

/// The puts and deletes of one commit as they are stored: time, rows by table, checksum.
#[derive(Clone, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Batch(pub(super) Vec<u8>);

impl Batch {
    /// `None` if nothing of `changes` belongs in the journal.
    pub(crate) fn of(changes: &Changes, time: Timestamp) -> Result<Option<Self>> {
        let tables: Vec<_> = (changes.iter())
            .filter(|(space, rows)| space.is_journalled() && !rows.is_empty())
            .map(|(space, rows)| (space.name(), rows))
            .collect();
        if tables.is_empty() {
            return Ok(None);
        }
        let mut bytes = to_bytes(&(time, tables));
        if bytes.len() > MAX_BATCH {
            let why = format!("a commit may change at most {} MiB of the catalog", MAX_BATCH >> 20);
            return Err(Error::new(ErrorKind::Invalid, why));
        }
        bytes.extend_from_slice(&xxh3_64(&bytes).to_le_bytes());
        Ok(Some(Self(bytes)))
    }

    pub(crate) fn size(&self) -> usize {
        self.0.len()
    }

    /// When it was committed. Also verifies it.
    pub(crate) fn time(&self) -> Result<Timestamp> {
        Timestamp::deserialize(&mut self.verified()?).map_err(|_| damaged())
    }

    pub(crate) fn changes(&self) -> Result<Changes> {
        type Tables = Vec<(String, BTreeMap<Vec<u8>, Option<Vec<u8>>>)>;
        let (_, tables): (Timestamp, Tables) = borsh::from_slice(self.verified()?).map_err(|_| damaged())?;
        tables.into_iter().map(|(name, rows)| Ok((Space::named(&name)?, rows))).collect()
    }

    fn verified(&self) -> Result<&[u8]> {
        let split = self.0.split_last_chunk().filter(|(body, sum)| xxh3_64(body).to_le_bytes() == **sum);
        split.map(|(body, _)| body).ok_or_else(damaged)
    }
}

fn damaged() -> Error {
    Error::new(ErrorKind::Damaged, "a batch of the journal does not match its checksum")
}

/// At most `limit` batches with their numbers, from number `first` on.
pub(crate) fn page(view: &dyn View, first: u64, limit: usize) -> Result<Vec<(u64, Batch)>> {
    let rows = view.scan(Space::Outbox, &first.to_bytes(), None, Order::Ascending, limit)?;
    rows.into_iter().map(|(key, value)| Ok((number_of(&key)?, Batch(value)))).collect()
}

/// The first `limit` batches in `order`, with their numbers. They are read by [`View::peek`], because a transaction
/// that depended on them would conflict with every other.
pub(crate) fn peek(view: &dyn View, order: Order, limit: usize) -> Result<Vec<(u64, Batch)>> {
    let rows = view.peek(Space::Outbox, &[], None, order, limit)?;
    rows.into_iter().map(|(key, value)| Ok((number_of(&key)?, Batch(value)))).collect()
}

/// Visits the batches from number `first` on, a page at a time, for as long as `visit` returns true.
pub(crate) fn for_each_page(
    view: &dyn View,
    mut first: u64,
    mut visit: impl FnMut(&[(u64, Batch)]) -> Result<bool>,
) -> Result<()> {
    loop {
        let page = page(view, first, PAGE)?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        if !visit(&page)? || page.len() < PAGE {
            return Ok(());
        }
        first = last + 1;
    }
}

pub(crate) fn get_many(view: &dyn View, numbers: &[u64]) -> Result<Vec<Option<Batch>>> {
    let keys: Vec<_> = numbers.iter().map(Key::to_bytes).collect();
    Ok(view.get_many(Space::Outbox, &keys)?.into_iter().map(|value| value.map(Batch)).collect())
}

/// The number of the newest batch that waits.
pub(crate) fn newest(view: &dyn View) -> Result<Option<u64>> {
    Ok(last(view)?.map(|(number, _)| number))
}

/// The newest batch that waits, with its number.
pub(crate) fn last(view: &dyn View) -> Result<Option<(u64, Batch)>> {
    let row = view.scan(Space::Outbox, &[], None, Order::Descending, 1)?.pop();
    row.map(|(key, value)| Ok((number_of(&key)?, Batch(value)))).transpose()
}

/// The number of the last batch that the catalog holds, shipped or not.
pub(crate) fn last_number(view: &dyn View) -> Result<u64> {
    newest(view)?.map_or_else(|| last_shipped(view), Ok)
}

pub(crate) fn last_shipped(view: &dyn View) -> Result<u64> {
    Ok(LAST_SHIPPED.get(view, &"last_batch".to_owned())?.unwrap_or(0))
}

/// Records that the batches with these ascending `numbers` are in the journal.
pub(crate) fn mark_shipped(txn: &mut Txn, numbers: &[u64]) {
    numbers.iter().for_each(|number| txn.set(Space::Outbox, number.to_bytes(), None));
    numbers.last().inspect(|last| LAST_SHIPPED.put(txn, &"last_batch".to_owned(), last));
}

/// Adds a batch that was committed once, and then lost.
pub(crate) fn put_back(txn: &mut Txn, number: u64, batch: &Batch) {
    txn.set(Space::Outbox, number.to_bytes(), Some(batch.0.clone()));
}

fn number_of(key: &[u8]) -> Result<u64> {
    u64::read(&mut &key[..]).ok_or_else(damaged)
}
