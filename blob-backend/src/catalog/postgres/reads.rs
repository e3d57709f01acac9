//! What a transaction has read: all that must still be so when it commits.

use std::collections::HashMap;

use futures::future::try_join_all;
use tokio_postgres::Client;

use super::session::{Query, Scan, Statement, in_order_of};
use crate::catalog::{txn::Changes, view::Row};

#[derive(Default)]
pub(super) struct Reads {
    /// The value of each key that was asked for, or `None` if it was absent.
    pub(super) keys: Changes,
    pub(super) scans: HashMap<Scan, Vec<Row>>,
}

impl Reads {
    /// The number of keys, scans and scanned rows.
    pub(super) fn len(&self) -> usize {
        let keys = self.keys.values().map(|rows| rows.len());
        keys.chain(self.scans.values().map(|rows| rows.len() + 1)).sum()
    }

    /// Returns the rows for `query`, if all of it has been read.
    pub(super) fn answer(&self, query: &Query) -> Option<Vec<Row>> {
        match query {
            Query::Keys(space, keys) => {
                let (known, mut rows) = (self.keys.get(space)?, Vec::new());
                for key in keys {
                    rows.extend(known.get(key)?.clone().map(|value| (key.clone(), value)));
                }
                Some(rows)
            }
            Query::Scan(scan) => self.scans.get(scan).cloned(),
        }
    }

    /// Returns the part of `query` that has not been read, if there is one.
    pub(super) fn unread(&self, query: &Query) -> Option<Query> {
        match query {
            Query::Keys(space, keys) => {
                let is_new =
                    |key: &&Vec<u8>| self.keys.get(space).is_none_or(|known| !known.contains_key(*key));
                let new: Vec<_> = keys.iter().filter(is_new).cloned().collect();
                (!new.is_empty()).then_some(Query::Keys(*space, new))
            }
            Query::Scan(scan) => (!self.scans.contains_key(scan)).then(|| query.clone()),
        }
    }

    pub(super) fn add(&mut self, query: Query, rows: Vec<Row>) {
        match query {
            Query::Keys(space, keys) => {
                let values = in_order_of(&keys, rows);
                self.keys.entry(space).or_default().extend(keys.into_iter().zip(values));
            }
            Query::Scan(scan) => drop(self.scans.insert(scan, rows)),
        }
    }

    /// Makes the same reads again, in one round trip.
    pub(super) async fn repeat(&self, client: &Client) -> Statement<Self> {
        let keys = self.keys.iter().map(|(space, rows)| Query::Keys(*space, rows.keys().cloned().collect()));
        let queries: Vec<_> = keys.chain(self.scans.keys().cloned().map(Query::Scan)).collect();
        let answers = try_join_all(queries.iter().map(|query| query.rows(client))).await?;
        let mut fresh = Self::default();
        queries.into_iter().zip(answers).for_each(|(query, rows)| fresh.add(query, rows));
        Ok(fresh)
    }
}
