//! The rows that this server's transactions have last seen, from which the next ones guess their reads.
//!
//! Every guess is validated at the commit. So a stale row costs a round trip, and never gives a wrong result.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound,
};

use super::session::{Query, Scan};
use crate::catalog::{
    space::Space,
    txn::Changes,
    view::{Order, Row},
};

/// The cache is emptied when it reaches this size. Each row counts with `ROW_OVERHEAD` more than its length.
const MAX_BYTES: usize = 16 << 20;
const ROW_OVERHEAD: usize = 96;
const MAX_VALUE_LEN: usize = 64 << 10;
/// More rows of one table than this are bulk work, which would push out the rows that are used again.
const MAX_ROWS_AT_ONCE: usize = 256;
/// A longer list of keys is likely to have a wrong guess, and is costly to process twice.
const MAX_GUESSED_KEYS: usize = 64;

#[derive(Default)]
pub(super) struct RowCache {
    rows: HashMap<Space, BTreeMap<Vec<u8>, Vec<u8>>>,
    bytes: usize,
}

impl RowCache {
    /// Returns the likely answer to `query`, or `None` if asking the database is the better bet.
    pub(super) fn guess(&self, query: &Query) -> Option<Vec<Row>> {
        match query {
            Query::Keys(space, keys) if keys.len() <= MAX_GUESSED_KEYS => {
                let known = self.rows.get(space);
                let find = |key: &Vec<u8>| Some((key.clone(), known?.get(key)?.clone()));
                let rows: Vec<_> = keys.iter().filter_map(find).collect();
                (rows.len() == keys.len() || is_often_absent(*space)).then_some(rows)
            }
            Query::Scan(scan) if scan.limit == 1 && scan.space != Space::Outbox => {
                Some(self.first_of(scan).into_iter().collect())
            }
            _ => None,
        }
    }

    /// Takes note of rows that were read or written; `None` says that a row is absent.
    pub(super) fn learn(&mut self, changes: &Changes) {
        for (space, rows) in changes {
            for (key, value) in rows {
                self.set(*space, key, value.as_deref().filter(|_| rows.len() <= MAX_ROWS_AT_ONCE));
            }
        }
    }

    pub(super) fn learn_scan(&mut self, scan: &Scan, rows: &[Row]) {
        if scan.limit == 1 {
            rows.iter().for_each(|(key, value)| self.set(scan.space, key, Some(value)));
        }
    }

    fn set(&mut self, space: Space, key: &[u8], value: Option<&[u8]>) {
        if self.bytes >= MAX_BYTES {
            *self = Self::default();
        }
        let (rows, size) =
            (self.rows.entry(space).or_default(), |value: &[u8]| key.len() + value.len() + ROW_OVERHEAD);
        self.bytes -= rows.remove(key).map_or(0, |old| size(&old));
        if let Some(value) = value.filter(|value| value.len() <= MAX_VALUE_LEN && space != Space::Outbox) {
            rows.insert(key.to_vec(), value.to_vec());
            self.bytes += size(value);
        }
    }

    fn first_of(&self, Scan { space, start, end, order, .. }: &Scan) -> Option<Row> {
        if end.as_ref().is_some_and(|end| end <= start) {
            return None;
        }
        let bounds = (Bound::Included(&start[..]), end.as_deref().map_or(Bound::Unbounded, Bound::Excluded));
        let mut range = self.rows.get(space)?.range::<[u8], _>(bounds);
        let (key, value) = if *order == Order::Ascending { range.next() } else { range.next_back() }?;
        Some((key.clone(), value.clone()))
    }
}

/// False for the tables whose keys mostly come from another row that refers to them.
fn is_often_absent(space: Space) -> bool {
    use Space::*;
    !matches!(
        space,
        Settings
            | Counters
            | Packs
            | Nodes
            | Blobs
            | Versions
            | Notes
            | Uploads
            | Places
            | Providers
            | Servers
            | Journal
            | Outbox
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_stays_within_its_limit_and_forgets_rows_that_bulk_work_changes() {
        let (mut cache, key) = (RowCache::default(), |number: usize| number.to_be_bytes().to_vec());
        let rows = |numbers: std::ops::Range<usize>| {
            Changes::from([(
                Space::Nodes,
                numbers.map(|number| (key(number), Some(vec![0; 4096]))).collect(),
            )])
        };
        (0..5000).for_each(|number| cache.learn(&rows(number..number + 1)));
        assert!(cache.bytes < MAX_BYTES);
        let last = Query::Keys(Space::Nodes, vec![key(4999)]);
        assert!(cache.guess(&last).is_some());
        cache.learn(&rows(4000..5000));
        assert!(cache.guess(&last).is_none());
    }
}
