//! One pooled connection, and the catalog's reads as statements.

use std::{collections::HashMap, time::Duration};

use blobferry_dsi::Result;
use deadpool::managed::{Object, PoolError};
use tokio::{runtime::Handle, time::timeout};
use tokio_postgres::{Client, types::Type};

use super::{
    connect::{Connector, Pool},
    failure::{Failure, RETRY_TIME},
};
use crate::{
    catalog::{
        space::Space,
        view::{Order, Row},
    },
    errors::closed,
};

const STATEMENT_LIMIT: Duration = Duration::from_secs(120);

pub(super) type Statement<T> = std::result::Result<T, tokio_postgres::Error>;

/// It rolls back what it has open when it is dropped.
pub(super) struct Session {
    connection: Option<Object<Connector>>,
    connector: Connector,
    runtime: Handle,
    pub(super) in_transaction: bool,
}

impl Session {
    pub(super) fn take(pool: &Pool, runtime: &Handle) -> Result<Self, Failure> {
        let connection = runtime.block_on(pool.get()).map_err(|error| match error {
            PoolError::Backend(failure) => failure,
            PoolError::Closed => Failure::permanent(closed().to_string()),
            _ => Failure::transient("all of this server's connections stay in use"),
        })?;
        let (connector, runtime) = (pool.manager().clone(), runtime.clone());
        Ok(Self { connection: Some(connection), connector, runtime, in_transaction: true })
    }

    /// Statements that `work` awaits together travel in one round trip. After a failure the
    /// connection is closed, since its state is unknown.
    pub(super) fn run<T>(&mut self, work: impl AsyncFnOnce(&Client) -> Statement<T>) -> Result<T, Failure> {
        let connection =
            self.connection.take().ok_or_else(|| Failure::transient("the connection was lost"))?;
        let outcome = self.runtime.block_on(async {
            tokio::select! {
                biased;
                answer = timeout(STATEMENT_LIMIT, work(&connection.client)) => match answer {
                    Ok(answer) => answer.map_err(|error| Failure::of(&error)),
                    Err(_) => Err(Failure::transient("it does not answer")),
                },
                () = self.connector.takeover_from(&connection) => Err(Failure::transient("another host has taken over")),
            }
        });
        match outcome {
            Ok(_) => self.connection = Some(connection),
            Err(_) => drop(Object::take(connection)),
        }
        outcome
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take().filter(|_| self.in_transaction) {
            self.runtime.spawn(async move {
                if !matches!(
                    timeout(RETRY_TIME, connection.client.batch_execute("ROLLBACK")).await,
                    Ok(Ok(()))
                ) {
                    drop(Object::take(connection));
                }
            });
        }
    }
}

/// One call of a [`View`](crate::catalog::View).
#[derive(Clone)]
pub(super) enum Query {
    Keys(Space, Vec<Vec<u8>>),
    Scan(Scan),
}

/// The arguments of [`View::scan`](crate::catalog::View::scan).
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Scan {
    pub(super) space: Space,
    pub(super) start: Vec<u8>,
    pub(super) end: Option<Vec<u8>>,
    pub(super) order: Order,
    pub(super) limit: usize,
}

impl Scan {
    pub(super) fn sql_limit(&self) -> i64 {
        i64::try_from(self.limit).unwrap_or(i64::MAX)
    }
}

impl Query {
    /// The rows that it finds, in a fixed order.
    pub(super) async fn rows(&self, client: &Client) -> Statement<Vec<Row>> {
        let rows = match self {
            Self::Keys(space, keys) => {
                let text =
                    format!("SELECT key, value FROM {} WHERE key = ANY($1) ORDER BY key", table(*space));
                client.query_typed(&text, &[(keys, Type::BYTEA_ARRAY)]).await?
            }
            Self::Scan(scan @ Scan { space, start, end, order, .. }) => {
                let (direction, limit) =
                    (if *order == Order::Ascending { "ASC" } else { "DESC" }, scan.sql_limit());
                let below = if end.is_some() { "key < $2" } else { "$2 IS NULL" };
                let text = format!(
                    "SELECT key, value FROM {} WHERE key >= $1 AND {below} ORDER BY key {direction} LIMIT {limit}",
                    table(*space)
                );
                client.query_typed(&text, &[(start, Type::BYTEA), (end, Type::BYTEA)]).await?
            }
        };
        rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
    }
}

/// One answer for each of `keys`, out of the rows that were found for them.
pub(super) fn in_order_of(keys: &[Vec<u8>], rows: Vec<Row>) -> Vec<Option<Vec<u8>>> {
    let found: HashMap<_, _> = rows.into_iter().collect();
    keys.iter().map(|key| found.get(key).cloned()).collect()
}

pub(super) fn table(space: Space) -> String {
    format!("blobferry_{}", space.name())
}
