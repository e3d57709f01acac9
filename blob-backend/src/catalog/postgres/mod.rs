//! The catalog in PostgreSQL, shared by any number of servers: one table of keys and values for
//! each space.

mod commit;
mod connect;
mod schema;
mod session;

use std::{
    cell::RefCell,
    sync::atomic::{AtomicBool, AtomicI64},
    time::Instant,
};

use blobferry_dsi::Result;
use deadpool_postgres::Pool;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use self::session::{Query, Session, in_order_of, patiently};
use super::{Exclusive, Order, Row, Site, Space, Store, View};
use crate::encoding::Timestamp;

/// Changes when PostgreSQL restarts or is another, and when the tables are loaded anew. It is read
/// from the table `blobferry`.
const INSTANCE: &str = "tableoid || ' ' || extract(epoch FROM pg_postmaster_start_time())";
const READING_CONNECTIONS: usize = 16;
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
    last_instance: Mutex<Option<String>>,
}

impl PostgresStore {
    /// Connects, and makes the tables that are missing. Blocks.
    pub(crate) fn open(url: &str) -> Result<Self> {
        let [readers, writer] = connect::pools(url, [READING_CONNECTIONS, 1])?;
        let client_id = i64::from_le_bytes(crate::random());
        let store = Self {
            readers,
            writer,
            runtime: crate::remote::runtime()?,
            client_id,
            serial: 0.into(),
            lost_last_race: false.into(),
            clock: Mutex::new((Timestamp::local_now(), Instant::now())),
            last_instance: Mutex::default(),
        };
        store.prepare_schema(false)?;
        store.site().map(|_| store)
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

    /// Also reads the database's clock. It asks on the connection that writes. If that has come to
    /// another instance, the readers' connections are dropped: they may lead to the old primary.
    fn site(&self) -> Result<Site> {
        let text = format!(
            "SELECT 'postgres ' || system_identifier || ' ' || (SELECT oid FROM pg_database WHERE datname = current_database())
                    || ' ' || tableoid,
                    ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int, {INSTANCE}, clock_timestamp()
             FROM blobferry, pg_control_system()"
        );
        patiently(|| {
            let mut session = Session::take(&self.writer, &self.runtime)?;
            session.in_transaction = false;
            session.run(async |client| {
                let row = client.query_typed_one(&text, &[]).await?;
                *self.clock.lock() = (row.try_get::<_, std::time::SystemTime>(3)?.into(), Instant::now());
                let timeline = row.try_get::<_, i32>(1)?.cast_unsigned();
                Ok(Site { database: row.try_get(0)?, timeline, instance: row.try_get(2)? })
            })
        })
        .inspect(|site| {
            if self
                .last_instance
                .lock()
                .replace(site.instance.clone())
                .is_some_and(|last| last != site.instance)
            {
                self.readers.retain(|_, _| false);
            }
        })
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
        patiently(|| {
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
