//! Typed access to the rows of a [`Space`].

use std::marker::PhantomData;

use blobferry_dsi::{Error, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    key::Key,
    space::{SCAN_BATCH, Space, checksum},
    txn::{Changes, Txn},
    view::{Order, Row, View},
};
use crate::encoding;

/// The rows of one space as keys `K` and values `V`. A value is stored as Borsh, followed by a
/// checksum over key and value: the stores do not verify what they read.
pub(crate) struct Table<K, V>(Space, PhantomData<fn() -> (K, V)>);

impl<K: Key, V: BorshSerialize + BorshDeserialize> Table<K, V> {
    pub(crate) const fn new(space: Space) -> Self {
        Self(space, PhantomData)
    }

    pub(crate) fn get(&self, view: &dyn View, key: &K) -> Result<Option<V>> {
        Ok(self.get_many(view, [key])?.pop().flatten())
    }

    /// Like `get`, for a row that another row refers to.
    pub(crate) fn require(&self, view: &dyn View, key: &K) -> Result<V> {
        self.get(view, key)?.ok_or_else(|| self.damaged(&key.to_bytes(), "is missing"))
    }

    pub(crate) fn get_many<'k>(
        &self,
        view: &dyn View,
        keys: impl IntoIterator<Item = &'k K>,
    ) -> Result<Vec<Option<V>>>
    where
        K: 'k,
    {
        let keys: Vec<_> = keys.into_iter().map(Key::to_bytes).collect();
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let values = view.get_many(self.0, &keys)?;
        keys.iter()
            .zip(values)
            .map(|(key, value)| value.map(|value| self.decode(key, &value)).transpose())
            .collect()
    }

    /// Like `get_many`, for rows that other rows refer to.
    pub(crate) fn require_many(&self, view: &dyn View, keys: &[K]) -> Result<Vec<V>> {
        let values = keys.iter().zip(self.get_many(view, keys)?);
        values.map(|(key, value)| value.ok_or_else(|| self.damaged(&key.to_bytes(), "is missing"))).collect()
    }

    /// The first `limit` rows whose keys start with `prefix` and come after `after`.
    pub(crate) fn page(
        &self,
        view: &dyn View,
        prefix: &impl Key,
        after: Option<&K>,
        limit: usize,
    ) -> Result<Vec<(K, V)>> {
        let prefix = prefix.to_bytes();
        let start = after.map_or_else(|| prefix.clone(), |after| [after.to_bytes(), vec![0]].concat());
        self.decode_rows(view.scan(self.0, &start, end_of(prefix).as_deref(), Order::Ascending, limit)?)
    }

    /// The first `limit` rows whose keys start with `prefix`, read by [`View::peek`].
    pub(crate) fn peek(&self, view: &dyn View, prefix: &impl Key, limit: usize) -> Result<Vec<(K, V)>> {
        let prefix = prefix.to_bytes();
        self.decode_rows(view.peek(
            self.0,
            &prefix,
            end_of(prefix.clone()).as_deref(),
            Order::Ascending,
            limit,
        )?)
    }

    /// The last row whose key starts with `prefix` and comes before `before`.
    pub(crate) fn last(
        &self,
        view: &dyn View,
        prefix: &impl Key,
        before: Option<&K>,
    ) -> Result<Option<(K, V)>> {
        let prefix = prefix.to_bytes();
        let end = before.map(Key::to_bytes).or_else(|| end_of(prefix.clone()));
        Ok(self.decode_rows(view.scan(self.0, &prefix, end.as_deref(), Order::Descending, 1)?)?.pop())
    }

    pub(crate) fn any(&self, view: &dyn View, prefix: &impl Key) -> Result<bool> {
        Ok(!self.page(view, prefix, None, 1)?.is_empty())
    }

    /// Visits every row in order, in bounded memory. One that fails its check comes as an error.
    pub(crate) fn for_each(
        &self,
        view: &dyn View,
        mut visit: impl FnMut(K, Result<V>) -> Result<()>,
    ) -> Result<()> {
        for_each_batch(view, self.0, SCAN_BATCH, |rows| self.visit_rows(rows, &mut visit))
    }

    /// Like `for_each`, leaving out the rows that fail their check.
    pub(crate) fn for_each_valid(&self, view: &dyn View, mut visit: impl FnMut(K, V)) -> Result<()> {
        self.for_each(view, |key, value| {
            value.into_iter().zip([key]).for_each(|(value, key)| visit(key, value));
            Ok(())
        })
    }

    /// The puts and deletes that `changes` hold for this table.
    pub(crate) fn changed_in(&self, changes: &Changes) -> Result<Vec<(K, Option<V>)>> {
        let decode = |(key, value): (&Vec<u8>, &Option<Vec<u8>>)| {
            let typed = K::read(&mut &key[..]).ok_or_else(|| self.damaged(key, "has a malformed key"))?;
            Ok((typed, value.as_ref().map(|value| self.decode(key, value)).transpose()?))
        };
        changes.get(&self.0).into_iter().flatten().map(decode).collect()
    }

    pub(super) fn space(&self) -> Space {
        self.0
    }

    pub(super) fn visit_rows(
        &self,
        rows: Vec<Row>,
        visit: &mut impl FnMut(K, Result<V>) -> Result<()>,
    ) -> Result<()> {
        rows.into_iter().try_for_each(|(key, value)| {
            K::read(&mut &key[..]).map_or(Ok(()), |typed| visit(typed, self.decode(&key, &value)))
        })
    }

    pub(crate) fn put(&self, txn: &mut Txn, key: &K, value: &V) {
        let key = key.to_bytes();
        let mut bytes = encoding::to_bytes(value);
        bytes.extend_from_slice(&checksum(&key, &bytes));
        txn.set(self.0, key, Some(bytes));
    }

    pub(crate) fn remove(&self, txn: &mut Txn, key: &K) {
        txn.set(self.0, key.to_bytes(), None);
    }

    fn decode_rows(&self, rows: Vec<Row>) -> Result<Vec<(K, V)>> {
        let decode_row = |(key, value): Row| {
            let typed = K::read(&mut &key[..]).ok_or_else(|| self.damaged(&key, "has a malformed key"))?;
            Ok((typed, self.decode(&key, &value)?))
        };
        rows.into_iter().map(decode_row).collect()
    }

    fn decode(&self, key: &[u8], stored: &[u8]) -> Result<V> {
        V::try_from_slice(self.0.verify(key, stored)?).map_err(|_| self.damaged(key, "is malformed"))
    }

    fn damaged(&self, key: &[u8], problem: &str) -> Error {
        self.0.damaged(key, problem)
    }
}

/// Shows `report` every row, of every table, that fails its checksum.
pub(crate) fn check_rows(view: &dyn View, mut report: impl FnMut(Error)) -> Result<()> {
    // Batches carry a checksum of their own, which is verified as they are shipped.
    Space::ALL.iter().filter(|space| **space != Space::Outbox).try_for_each(|&space| {
        for_each_batch(view, space, SCAN_BATCH, |rows| {
            rows.iter().filter_map(|(key, value)| space.verify(key, value).err()).for_each(&mut report);
            Ok(())
        })
    })
}

pub(super) fn for_each_batch(
    view: &dyn View,
    space: Space,
    size: usize,
    mut visit: impl FnMut(Vec<Row>) -> Result<()>,
) -> Result<()> {
    let mut start = Vec::new();
    while let Some(rows) = next_batch(view, space, size, &mut start)? {
        visit(rows)?;
    }
    Ok(())
}

/// The rows from `start` on, which then moves past them.
pub(crate) fn next_batch(
    view: &dyn View,
    space: Space,
    size: usize,
    start: &mut Vec<u8>,
) -> Result<Option<Vec<Row>>> {
    let rows = view.scan(space, start, None, Order::Ascending, size)?;
    let Some(next) = key_after(&rows) else { return Ok(None) };
    *start = next;
    Ok(Some(rows))
}

/// Where the scan that follows `rows` starts: the lowest key above the last of them.
pub(crate) fn key_after(rows: &[Row]) -> Option<Vec<u8>> {
    rows.last().map(|(last, _)| [last, &[0][..]].concat())
}

/// The lowest key above all that start with `prefix`, if there is one.
pub(super) fn end_of(mut prefix: Vec<u8>) -> Option<Vec<u8>> {
    while let Some(last) = prefix.pop() {
        if last < u8::MAX {
            prefix.push(last + 1);
            return Some(prefix);
        }
    }
    None
}
