//! Transactions of many servers, in one order.
//!
//! A group runs on a snapshot, with no lock. It then takes the catalog's one lock, and if anything
//! was committed meanwhile, repeats its reads; only if they give the same does it write. A group
//! that loses this race runs again under the lock, so it cannot lose twice.

use std::{
    cell::RefCell,
    collections::HashMap,
    sync::atomic::{AtomicBool, AtomicI64, Ordering},
};

use blobferry_dsi::{Conflict, Error, ErrorKind, Result};
use futures::future::try_join_all;
use tokio_postgres::{Client, error::SqlState, types::Type};

use super::{
    database::Database,
    failure::{Failure, with_retries},
    queries::{BEGIN_SNAPSHOT, Queries},
    session::{Query, Session, Statement, table},
    site::INSTANCE,
};
use crate::{
    catalog::{
        outbox::Batch,
        space::Space,
        store::{Durability, WriteTxn},
        txn::Changes,
        view::Row,
    },
    random::random_bytes,
};

/// A server that freezes while it holds the lock loses its connection after these five seconds.
const LOCK: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL enable_seqscan = off; SET LOCAL jit = off; \
                    SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL lock_timeout = '10s'; \
                    SELECT pg_advisory_xact_lock('blobferry'::regclass::int, 0)";
/// A server that froze in the middle of a message does not count as idle, so the waiting servers end its
/// connection.
const END_FROZEN_HOLDER: &str = "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid) \
    WHERE locktype = 'advisory' AND granted AND classid = 'blobferry'::regclass AND datname = current_database() \
    AND objid = 0 AND objsubid = 2 AND wait_event_type = 'Client' AND state_change < now() - interval '5s'";

pub(super) struct PostgresTxn<'a> {
    database: &'a Database,
    commit_state: &'a CommitState,
    state: RefCell<State>,
    /// The number of commits in the snapshot; `None` if the lock is held instead.
    seen_commits: Option<i64>,
    instance: String,
}

struct State {
    session: Session,
    reads: Vec<(Query, Vec<Row>)>,
    /// Caches the reads of single keys, because a transaction asks for the same few many times.
    known: HashMap<(Space, Vec<u8>), Vec<Row>>,
    failure: Option<Failure>,
}

impl<'a> PostgresTxn<'a> {
    pub(super) fn begin(database: &'a Database, commit_state: &'a CommitState) -> Result<Self> {
        let locks_first = commit_state.lost_last_race.swap(false, Ordering::Relaxed);
        let (session, (commits, instance)) = with_retries(|| {
            let mut session = database.take_writer()?;
            let commits = session.run(async |client| {
                if locks_first { lock(client).await } else { begin(client, BEGIN_SNAPSHOT).await }
            })?;
            Ok((session, commits))
        })?;
        let state = State { session, reads: Vec::new(), known: HashMap::new(), failure: None };
        Ok(Self {
            database,
            commit_state,
            state: state.into(),
            instance,
            seen_commits: Some(commits).filter(|_| !locks_first),
        })
    }
}

impl Queries for PostgresTxn<'_> {
    fn database(&self) -> &Database {
        self.database
    }

    fn query(&self, query: Query) -> Result<Vec<Row>> {
        let state = &mut *self.state.borrow_mut();
        let single = match &query {
            Query::Keys(space, keys) if keys.len() == 1 => Some((*space, keys[0].clone())),
            _ => None,
        };
        if let Some(rows) = single.as_ref().and_then(|key| state.known.get(key)) {
            return Ok(rows.clone());
        }
        let rows = state
            .session
            .run(async |client| query.rows(client).await)
            .map_err(|failure| state.failure.get_or_insert(failure).clone())?;
        state.known.extend(single.map(|key| (key, rows.clone())));
        if self.seen_commits.is_some() {
            state.reads.push((query, rows.clone()));
        }
        Ok(rows)
    }
}

impl WriteTxn for PostgresTxn<'_> {
    fn instance(&self) -> &str {
        &self.instance
    }

    fn commit(
        self: Box<Self>,
        changes: &Changes,
        batch: Option<&Batch>,
        durability: Durability,
    ) -> Result<()> {
        let (commit_state, State { mut session, reads, failure, .. }) =
            (self.commit_state, self.state.into_inner());
        let run_again = |failure: Failure| match (failure.is_transient, Error::from(failure)) {
            (true, error) => Error::conflict(Conflict::LostRace, error.to_string()),
            (false, error) => error,
        };
        if let Some(failure) = failure {
            return Err(run_again(failure));
        }
        if changes.is_empty() && durability == Durability::Deferred {
            return Ok(());
        }
        if let Some(seen) = self.seen_commits
            && !session.run(async |client| still_holds(client, seen, &reads).await).map_err(run_again)?
        {
            commit_state.lost_last_race.store(true, Ordering::Relaxed);
            return Err(Error::conflict(Conflict::LostRace, "other servers keep changing the same records"));
        }
        let serial = commit_state.serial.fetch_add(1, Ordering::Relaxed) + 1;
        let written = session.run(async |client| {
            write(client, changes, batch, durability, (commit_state.client_id, serial)).await
        });
        session.in_transaction = false;
        match written {
            Ok(()) => Ok(()),
            Err(_) if commit_state.has_committed(self.database, serial)? => Ok(()),
            Err(failure) => Err(run_again(failure)),
        }
    }
}

/// What this server remembers from one commit to the next.
pub(super) struct CommitState {
    /// With `serial`, it marks each commit, so that one whose answer was lost can be looked up.
    client_id: i64,
    serial: AtomicI64,
    /// If set, the next transaction takes the lock before it reads.
    lost_last_race: AtomicBool,
}

impl CommitState {
    pub(super) fn new() -> Self {
        Self { client_id: i64::from_le_bytes(random_bytes()), serial: 0.into(), lost_last_race: false.into() }
    }

    /// Finds out whether a commit whose answer was lost has happened. It takes the lock first, which is free
    /// only once that commit has ended.
    fn has_committed(&self, database: &Database, serial: i64) -> Result<bool> {
        let look_up = with_retries(|| {
            let mut session = database.take_writer()?;
            let found = session.run(async |client| {
                lock(client).await?;
                let text = format!(
                    "SELECT FROM blobferry_last_commits WHERE client = {} AND serial = {serial}",
                    self.client_id
                );
                let found = !client.query_typed(&text, &[]).await?.is_empty();
                // A visible commit may not be on disk yet. This synced commit makes it durable too.
                write(
                    client,
                    &Changes::new(),
                    None,
                    Durability::Synced,
                    (self.client_id, if found { serial } else { 0 }),
                )
                .await
                .map(|()| found)
            });
            session.in_transaction = false;
            found
        });
        look_up.map_err(|error| {
            Error::new(ErrorKind::Unavailable, format!("the change may or may not have been made: {error}"))
        })
    }
}

/// Returns the number of commits so far, and the instance.
async fn begin(client: &Client, statements: &str) -> Statement<(i64, String)> {
    let text = format!("SELECT all_commits, {INSTANCE} FROM blobferry");
    let ((), row) = futures::try_join!(client.batch_execute(statements), client.query_typed_one(&text, &[]))?;
    Ok((row.try_get(0)?, row.try_get(1)?))
}

async fn lock(client: &Client) -> Statement<(i64, String)> {
    let locked = begin(client, LOCK).await;
    // The host's `statement_timeout` may end the wait before `lock_timeout` does.
    let timeouts = [SqlState::LOCK_NOT_AVAILABLE, SqlState::QUERY_CANCELED];
    if locked.as_ref().is_err_and(|error| error.code().is_some_and(|code| timeouts.contains(code))) {
        client.batch_execute("ROLLBACK").await?;
        client.batch_execute(END_FROZEN_HOLDER).await?;
    }
    locked
}

/// Leaves the snapshot for the lock, and returns whether `reads` give the same there.
async fn still_holds(client: &Client, seen_commits: i64, reads: &[(Query, Vec<Row>)]) -> Statement<bool> {
    let ((), (commits, _)) = futures::try_join!(client.batch_execute("COMMIT"), lock(client))?;
    if commits == seen_commits {
        return Ok(true);
    }
    let again = try_join_all(reads.iter().map(|(query, _)| query.rows(client))).await?;
    Ok(again.iter().eq(reads.iter().map(|(_, rows)| rows)))
}

async fn write(
    client: &Client,
    changes: &Changes,
    batch: Option<&Batch>,
    durability: Durability,
    (client_id, serial): (i64, i64),
) -> Statement<()> {
    let change = async |space: Space, rows: &std::collections::BTreeMap<Vec<u8>, Option<Vec<u8>>>| {
        let (keys, values): (Vec<_>, Vec<_>) = rows.iter().unzip();
        let text = format!(
            "WITH change AS (SELECT * FROM unnest($1, $2) AS given (key, value)),
                  removal AS (DELETE FROM {0} WHERE key = ANY(ARRAY(SELECT key FROM change WHERE value IS NULL)))
             INSERT INTO {0} SELECT * FROM change WHERE value IS NOT NULL ON CONFLICT (key) DO UPDATE SET value = excluded.value",
            table(space)
        );
        client.execute_typed(&text, &[(&keys, Type::BYTEA_ARRAY), (&values, Type::BYTEA_ARRAY)]).await
    };
    let count_and_add_batch = async {
        let text = "WITH counted AS (UPDATE blobferry SET all_commits = all_commits + 1, batch = DEFAULT RETURNING batch)
                    INSERT INTO blobferry_outbox SELECT int8send(batch), $1 FROM counted WHERE $1 IS NOT NULL";
        client.execute_typed(text, &[(&batch.map(|batch| &batch.0), Type::BYTEA)]).await
    };
    futures::try_join!(
        try_join_all(changes.iter().map(|(space, rows)| change(*space, rows))),
        count_and_add_batch
    )?;
    // A database set to wait for its standbys keeps doing so; one set not to sync is overruled.
    let sync = match durability {
        Durability::Deferred => "SET LOCAL synchronous_commit = off",
        Durability::Synced => {
            "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'"
        }
    };
    let commit = format!(
        "{sync}; INSERT INTO blobferry_last_commits VALUES ({client_id}, {serial}, now())
             ON CONFLICT (client) DO UPDATE SET serial = excluded.serial, time = excluded.time; COMMIT"
    );
    client.batch_execute(&commit).await
}
