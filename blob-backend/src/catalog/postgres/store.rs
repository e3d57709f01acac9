//! The [`Store`] on PostgreSQL.

use std::time::{Duration, Instant};

use blobferry_dsi::Result;
use parking_lot::Mutex;

use super::{
    database::Database,
    failure::{retry_for, with_retries},
    queries::Snapshot,
    schema, site,
    txn::{Committer, PostgresTxn},
    url,
};
use crate::{
    catalog::{
        store::{Site, Store, WriteTxn},
        view::View,
    },
    encoding::Timestamp,
};

/// Idle connections are closed after this time, because other servers may need their slots.
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(60);
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

pub(crate) struct PostgresStore {
    database: Database,
    committer: Committer,
    /// The answer of the last call of [`Store::site`].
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
        let store =
            Self { database: Database::new(url)?, committer: Committer::new(), last_site: Mutex::default() };
        let mut last_warning = None::<Instant>;
        retry_for(wait, || {
            store.database.take_writer().map(|mut session| session.in_transaction = false).inspect_err(
                |failure| {
                    let is_due = last_warning.is_none_or(|time| time.elapsed() >= WARNING_INTERVAL);
                    if failure.is_transient && !wait.is_zero() && is_due {
                        tracing::warn!(
                            error = failure.cause,
                            seconds = wait.as_secs(),
                            "waiting for the catalog"
                        );
                        last_warning = Some(Instant::now());
                    }
                },
            )
        })?;
        schema::prepare(&store.database, false)?;
        store.site()?;
        let (own, database) = (Timestamp::local_now(), store.database.now());
        if own.since(database).max(database.since(own)) >= MAX_CLOCK_SKEW {
            tracing::warn!(
                %own, %database,
                "this machine's clock differs from the database's; ages follow the database, but logins and S3 may fail"
            );
        }
        Ok(store)
    }
}

impl Store for PostgresStore {
    fn read(&self) -> Result<Box<dyn View + '_>> {
        Ok(Box::new(Snapshot::new(&self.database)))
    }

    fn write(&self) -> Result<Box<dyn WriteTxn + '_>> {
        Ok(Box::new(PostgresTxn::begin(&self.database, &self.committer)?))
    }

    fn is_shared(&self) -> bool {
        true
    }

    /// Also reads the database's clock, and closes idle connections.
    fn site(&self) -> Result<Site> {
        self.database.readers.retain(|_, metrics| metrics.last_used() < MAX_IDLE_TIME);
        with_retries(|| site::ask_for_site(&self.database, &self.last_site))
    }

    fn upgrade(&self) -> Result<()> {
        schema::prepare(&self.database, true)
    }

    fn close(&self) {
        self.database.readers.close();
        self.database.writer.close();
    }
}
