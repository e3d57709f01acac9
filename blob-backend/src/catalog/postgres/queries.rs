//! Reads from PostgreSQL, as a [`View`] for both snapshots and transactions.

use std::cell::RefCell;

use blobferry_dsi::Result;

use super::{
    database::Database,
    failure::with_retries,
    session::{Query, Scan, Session, in_order_of},
};
use crate::{
    catalog::{
        space::Space,
        view::{Order, Row, View},
    },
    encoding::Timestamp,
};

/// Every access is by key. Without statistics, the planner would scan a table that is growing fast.
pub(super) const BEGIN_SNAPSHOT: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL enable_seqscan = off; \
                              SET LOCAL jit = off; SET LOCAL idle_in_transaction_session_timeout = '15min'";

/// A read-only transaction. It begins with its first query, in the same round trip.
pub(super) struct Snapshot<'a> {
    database: &'a Database,
    session: RefCell<Option<Session>>,
}

impl<'a> Snapshot<'a> {
    pub(super) fn new(database: &'a Database) -> Self {
        Self { database, session: RefCell::new(None) }
    }
}

/// Anything that can run a query is a [`View`].
pub(super) trait Queries {
    fn database(&self) -> &Database;

    fn query(&self, query: Query) -> Result<Vec<Row>>;

    /// See [`View::peek`].
    fn peek(&self, query: Query) -> Result<Vec<Row>> {
        self.query(query)
    }

    /// See [`View::lane`].
    fn lane(&self) -> Option<u16> {
        None
    }
}

impl Queries for Snapshot<'_> {
    fn database(&self) -> &Database {
        self.database
    }

    fn query(&self, query: Query) -> Result<Vec<Row>> {
        let mut begun = self.session.borrow_mut();
        if let Some(session) = &mut *begun {
            return Ok(session.run(async |client| query.rows(client).await)?);
        }
        with_retries(|| {
            let mut session = Session::take(&self.database.readers, &self.database.runtime)?;
            let ((), rows) = session.run(async |client| {
                futures::try_join!(client.batch_execute(BEGIN_SNAPSHOT), query.rows(client))
            })?;
            *begun = Some(session);
            Ok(rows)
        })
    }
}

impl<Q: Queries> View for Q {
    fn now(&self) -> Timestamp {
        self.database().now()
    }

    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        Ok(in_order_of(keys, self.query(Query::Keys(space, keys.to_vec()))?))
    }

    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        self.query(Query::Scan(Scan { space, start: start.to_vec(), end: end.map(Vec::from), order, limit }))
    }

    fn peek(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        let (start, end) = (start.to_vec(), end.map(Vec::from));
        Queries::peek(self, Query::Scan(Scan { space, start, end, order, limit }))
    }

    fn lane(&self) -> Option<u16> {
        Queries::lane(self)
    }
}
