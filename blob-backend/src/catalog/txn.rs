//! Uncommitted changes laid over a view.

use std::{collections::BTreeMap, ops::Bound};

use blobferry_dsi::Result;

use super::{
    space::Space,
    view::{Order, Row, View},
};
use crate::encoding::Timestamp;

/// New values by space and key; `None` removes a row.
pub(crate) type Changes = BTreeMap<Space, BTreeMap<Vec<u8>, Option<Vec<u8>>>>;

/// A view that also shows its own changes.
pub(crate) struct Txn<'a> {
    base: &'a dyn View,
    changes: Changes,
}

impl<'a> Txn<'a> {
    pub(crate) fn new(base: &'a dyn View) -> Self {
        Self { base, changes: Changes::new() }
    }

    /// Runs `change`, and keeps nothing of it if it fails.
    pub(crate) fn attempt<T>(&mut self, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        let mut inner = Txn::new(self);
        let outcome = change(&mut inner)?;
        self.absorb(inner.into_changes());
        Ok(outcome)
    }

    pub(crate) fn set(&mut self, space: Space, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.changes.entry(space).or_default().insert(key, value);
    }

    pub(crate) fn absorb(&mut self, changes: Changes) {
        for (space, rows) in changes {
            match self.changes.get_mut(&space) {
                Some(earlier) => earlier.extend(rows),
                None => drop(self.changes.insert(space, rows)),
            }
        }
    }

    pub(super) fn into_changes(self) -> Changes {
        self.changes
    }
}

impl View for Txn<'_> {
    fn now(&self) -> Timestamp {
        self.base.now()
    }

    fn peek(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        self.base.peek(space, start, end, order, limit)
    }

    fn lane(&self) -> Option<u16> {
        self.base.lane()
    }

    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        let Some(changed) = self.changes.get(&space) else { return self.base.get_many(space, keys) };
        let own: Vec<_> = keys.iter().map(|key| changed.get(key)).collect();
        let unchanged: Vec<_> =
            keys.iter().zip(&own).filter(|(_, own)| own.is_none()).map(|(key, _)| key.clone()).collect();
        let mut from_base =
            if unchanged.is_empty() { Vec::new() } else { self.base.get_many(space, &unchanged)? }
                .into_iter();
        Ok(own.into_iter().map(|own| own.cloned().or_else(|| from_base.next()).flatten()).collect())
    }

    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        if end.is_some_and(|end| end <= start) {
            return Ok(Vec::new());
        }
        let bounds = (Bound::Included(start), end.map_or(Bound::Unbounded, Bound::Excluded));
        let changed = || self.changes.get(&space).into_iter().flat_map(|rows| rows.range::<[u8], _>(bounds));
        // Each removal can hide one row of the base.
        let removals = changed().filter(|(_, value)| value.is_none()).count();
        let mut rows =
            BTreeMap::from_iter(self.base.scan(space, start, end, order, limit.saturating_add(removals))?);
        for (key, value) in changed() {
            match value {
                Some(value) => rows.insert(key.clone(), value.clone()),
                None => rows.remove(key),
            };
        }
        Ok(match order {
            Order::Ascending => rows.into_iter().take(limit).collect(),
            Order::Descending => rows.into_iter().rev().take(limit).collect(),
        })
    }
}
