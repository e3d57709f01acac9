//! The catalog in PostgreSQL, shared by any number of servers: one table of keys and values for
//! each space.

mod commit;
mod connect;
mod failure;
mod schema;
mod session;
mod site;
mod tls;
mod url;

use std::{
    cell::RefCell,
    sync::atomic::{AtomicBool, AtomicI64},
    time::{Duration, Instant},
};

use blobferry_dsi::Result;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_postgres::error::SqlState;

use self::{
    connect::Pool,
    failure::{Failure, retry_for, with_retries},
    session::{Query, Session, in_order_of},
};
use super::{
    Exclusive, Row, Site, Store, View,
    table::{Order, Space},
};
use crate::{encoding::Timestamp, random, remote};

/// Changes when PostgreSQL restarts or is another, and when the tables are loaded anew. It is read
/// from the table `blobferry`.
const INSTANCE: &str = "tableoid || ' ' || extract(epoch FROM pg_postmaster_start_time())";
/// Other servers may need the place of a connection that is not used.
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(60);
const WARNING_INTERVAL: Duration = Duration::from_secs(30);
/// Every access is by key. Without statistics, the planner would scan a table that is growing fast.
const BEGIN_SNAPSHOT: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL enable_seqscan = off; \
                              SET LOCAL jit = off; SET LOCAL idle_in_transaction_session_timeout = '15min'";

pub(crate) struct PostgresStore {
    readers: Pool,
    /// Apart, so that readers who wait for a commit cannot starve it.
    writer: Pool,
    runtime: Handle,
    /// With `serial`, it marks each commit, so that one whose answer was lost can be looked up.
    client_id: i64,
    serial: AtomicI64,
    lost_last_race: AtomicBool,
    /// The last reading of the database's clock, and when it was taken.
    clock: Mutex<(Timestamp, Instant)>,
    last_site: Mutex<Option<Site>>,
}

impl PostgresStore {
    /// Reads the files that `url` names, and does not connect. Blocks.
    pub(crate) fn check_url(url: &str) -> Result<()> {
        url::Settings::parse(url).map(drop)
    }

    /// Connects, and makes the tables that are missing. A database that cannot be reached is tried for
    /// as long as `wait`. Blocks.
    pub(crate) fn open(url: &str, wait: Duration) -> Result<Self> {
        let (readers, writer) = connect::pools(url)?;
        let client_id = i64::from_le_bytes(random());
        let store = Self {
            readers,
            writer,
            runtime: remote::runtime()?,
            client_id,
            serial: 0.into(),
            lost_last_race: false.into(),
            clock: Mutex::new((Timestamp::local_now(), Instant::now())),
            last_site: Mutex::default(),
        };
        let mut last_warning = None::<Instant>;
        retry_for(wait, || {
            store.take_writer().map(|mut session| session.in_transaction = false).inspect_err(|failure| {
                let is_due = last_warning.is_none_or(|time| time.elapsed() >= WARNING_INTERVAL);
                if failure.is_transient && !wait.is_zero() && is_due {
                    tracing::warn!(
                        error = failure.cause,
                        seconds = wait.as_secs(),
                        "waiting for the catalog"
                    );
                    last_warning = Some(Instant::now());
                }
            })
        })?;
        store.prepare_schema(false)?;
        store.site()?;
        let (own, database) = (Timestamp::local_now(), store.now());
        if own.since(database).max(database.since(own)) >= MAX_CLOCK_SKEW {
            tracing::warn!(
                %own, %database,
                "this machine's clock differs from the database's; ages follow the database, but logins and S3 may fail"
            );
        }
        Ok(store)
    }

    /// Under a limit on connections, idle readers make way for the next try.
    fn take_writer(&self) -> Result<Session, Failure> {
        Session::take(&self.writer, &self.runtime).inspect_err(|failure| {
            if failure.code == Some(SqlState::TOO_MANY_CONNECTIONS) {
                self.readers.retain(|_, _| false);
            }
        })
    }

    fn now(&self) -> Timestamp {
        let (time, taken) = *self.clock.lock();
        time.plus(taken.elapsed())
    }
}

impl Store for PostgresStore {
    fn read(&self) -> Result<Box<dyn View + '_>> {
        Ok(Box::new(Snapshot { store: self, session: RefCell::new(None) }))
    }

    fn write(&self) -> Result<Box<dyn Exclusive + '_>> {
        Ok(Box::new(commit::Writing::begin(self)?))
    }

    fn is_shared(&self) -> bool {
        true
    }

    /// Also reads the database's clock, and closes idle connections.
    fn site(&self) -> Result<Site> {
        self.readers.retain(|_, metrics| metrics.last_used() < MAX_IDLE_TIME);
        with_retries(|| self.ask_for_site())
    }

    fn upgrade(&self) -> Result<()> {
        self.prepare_schema(true)
    }

    fn close(&self) {
        self.readers.close();
        self.writer.close();
    }
}

/// It begins with its first query, in the same round trip.
struct Snapshot<'a> {
    store: &'a PostgresStore,
    session: RefCell<Option<Session>>,
}

trait Queries {
    fn store(&self) -> &PostgresStore;

    fn query(&self, query: Query) -> Result<Vec<Row>>;
}

impl Queries for Snapshot<'_> {
    fn store(&self) -> &PostgresStore {
        self.store
    }

    fn query(&self, query: Query) -> Result<Vec<Row>> {
        let mut begun = self.session.borrow_mut();
        if let Some(session) = &mut *begun {
            return Ok(session.run(async |client| query.rows(client).await)?);
        }
        with_retries(|| {
            let mut session = Session::take(&self.store.readers, &self.store.runtime)?;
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
        self.store().now()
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
        self.query(Query::Scan { space, start: start.to_vec(), end: end.map(Vec::from), order, limit })
    }
}
