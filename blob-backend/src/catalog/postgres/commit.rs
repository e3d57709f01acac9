//! The one round trip that locks, validates, writes and commits; and the look-up of one whose answer was lost.

use blobferry_dsi::{Error, ErrorKind, Result};
use futures::future::{OptionFuture, join_all};
use tokio_postgres::{Client, error::SqlState};

use super::{
    database::Database,
    failure::{Failure, with_retries},
    locks::{END_FROZEN_HOLDERS, Locks},
    reads::Reads,
    session::Statement,
    statements::{CommitId, LOST_RACE, Sql, Verdict},
};
use crate::catalog::{outbox::Batch, store::Durability, txn::Changes};

/// A server that freezes while it holds locks loses its connection after these five seconds.
pub(super) const BEGIN_LOCKING: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL enable_seqscan = off; \
    SET LOCAL jit = off; SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL lock_timeout = '6s'";
const COMMIT_DEFERRED: &str = "SET LOCAL synchronous_commit = off; COMMIT";
/// A database set to wait for its standbys keeps doing so; one set not to sync is overruled.
const COMMIT_SYNCED: &str = "SELECT set_config('synchronous_commit', 'on', true) \
    WHERE current_setting('synchronous_commit') = 'off'; COMMIT";

/// What is open on the writer's connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Open {
    Nothing,
    Snapshot,
    /// The transaction that will commit, with locks that it took before it read.
    Locking,
}

pub(super) struct Commit<'a> {
    pub(super) id: CommitId,
    pub(super) instance: &'a str,
    pub(super) reads: &'a Reads,
    pub(super) changes: &'a Changes,
    pub(super) batch: Option<&'a Batch>,
    pub(super) durability: Durability,
}

impl Commit<'_> {
    /// Whether it writes anything, if only its own record to force a sync.
    pub(super) fn writes(&self) -> bool {
        !self.changes.is_empty() || self.durability == Durability::Synced
    }

    /// Has committed if the verdict is valid. `None` means that it lost a race for rows or locks, and was rolled
    /// back. After an error the outcome is unknown.
    pub(super) async fn send(&self, client: &Client, open: Open) -> Statement<Option<Verdict>> {
        let (mut locks, mut writes) = (Locks::of_server(self.id.client), Vec::new());
        // Without changes, the validation's snapshot is the transaction's place in the order.
        if !self.changes.is_empty() {
            locks.cover(self.reads, self.changes);
            writes = Sql::claim_rows(self.reads, self.changes);
            writes.push(Sql::write(self.reads, self.changes, self.batch, self.id));
        }
        let no_reads = Reads::default();
        let mark =
            (self.writes() && writes.is_empty()).then(|| Sql::write(&no_reads, self.changes, None, self.id));
        let validation = Sql::validate(self.reads, self.instance, self.id);
        // One message ends the snapshot and begins anew, so that a pooler keeps both on one connection.
        let begin = match open {
            Open::Nothing => Some(BEGIN_LOCKING.to_owned()),
            Open::Snapshot => Some(format!("COMMIT; {BEGIN_LOCKING}")),
            Open::Locking => None,
        };
        let end = if self.durability == Durability::Synced { COMMIT_SYNCED } else { COMMIT_DEFERRED };
        // Each statement is sent when it is first polled, and so in this order.
        let (begun, locked, verdict, written, ended) = futures::join!(
            OptionFuture::from(begin.as_deref().map(|begin| client.batch_execute(begin))),
            OptionFuture::from(self.writes().then(|| locks.take(client))),
            validation.verdict(client),
            join_all(writes.iter().chain(&mark).map(|sql| sql.execute(client))),
            client.batch_execute(end),
        );
        begun.transpose()?;
        let verdict = locked.transpose().and(verdict);
        match verdict.and_then(|verdict| written.into_iter().collect::<Statement<()>>().map(|()| verdict)) {
            Ok(verdict) => ended.map(|()| Some(verdict)),
            Err(error) => roll_back_lost_race(client, error).await.map(|()| None),
        }
    }
}

/// Ends a transaction that has failed, and passes the error on unless another commit was the cause.
pub(super) async fn roll_back_lost_race(client: &Client, error: tokio_postgres::Error) -> Statement<()> {
    // The host's `statement_timeout` may end a wait before `lock_timeout` does.
    let timeouts = [SqlState::LOCK_NOT_AVAILABLE, SqlState::QUERY_CANCELED];
    let races = [LOST_RACE, SqlState::T_R_DEADLOCK_DETECTED, SqlState::OUT_OF_MEMORY];
    match error.code() {
        Some(code) if timeouts.contains(code) => {
            client.batch_execute(&format!("ROLLBACK; {END_FROZEN_HOLDERS}")).await
        }
        Some(code) if races.contains(code) => client.batch_execute("ROLLBACK").await,
        _ => Err(error),
    }
}

/// Finds out whether a commit whose answer was lost has happened. The server's own lock is free only once that
/// commit has ended. It may also still be on its way, so a *fence* makes it fail if it arrives later.
pub(super) fn has_committed(database: &Database, CommitId { client, serial }: CommitId) -> Result<bool> {
    let locks = Locks::of_server(client);
    let fence = format!(
        "INSERT INTO blobferry_last_commits AS last (client, serial, fence, time) VALUES ({client}, 0, {serial}, now()) \
         ON CONFLICT (client) DO UPDATE SET fence = greatest(last.fence, excluded.fence), time = excluded.time \
         RETURNING serial = {serial}"
    );
    let look_up = with_retries(|| {
        let mut session = database.take_writer()?;
        let found = session.run(async |client| {
            let (begun, locked) = futures::join!(client.batch_execute(BEGIN_LOCKING), locks.take(client));
            if let Err(error) = begun.and(locked) {
                return roll_back_lost_race(client, error).await.map(|()| None);
            }
            let found = client.query_typed_one(&fence, &[]).await?.try_get(0)?;
            // A visible commit may not be on disk yet. This synced commit makes it durable too.
            client.batch_execute(COMMIT_SYNCED).await.map(|()| Some(found))
        });
        session.in_transaction = false;
        found?.ok_or_else(|| Failure::transient("the commit has not ended"))
    });
    look_up.map_err(|error| {
        Error::new(ErrorKind::Unavailable, format!("the change may or may not have been made: {error}"))
    })
}
