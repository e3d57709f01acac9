//! A write transaction: where its reads come from, and what follows if they turn out to be stale.
//!
//! Each try is validated by its commit. The first tries guess their reads, so that the commit is the only round
//! trip. The next reads a snapshot. Later ones first take the locks that the last try needed, and the whole of
//! each table in which it still lost; so no transaction starves.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    sync::atomic::{AtomicI64, Ordering},
};

use blobferry_dsi::{Conflict, Error, Result};
use parking_lot::Mutex;

use super::{
    cache::RowCache,
    commit::{self, BEGIN_LOCKING, Commit, Open},
    database::Database,
    failure::{Failure, with_retries},
    locks::{Guard, Locks},
    queries::{BEGIN_SNAPSHOT, Queries},
    reads::Reads,
    session::{Query, Session},
    site::INSTANCE,
    statements::{CommitId, Verdict},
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

/// A wrong guess brings the right row, which may lead to the next wrong guess.
const GUESSING_TRIES: u32 = 3;
/// Rows of different ages may send a transaction in circles, so it stops guessing after this many reads.
const MAX_READS_WHILE_GUESSING: usize = 16_384;
/// A transaction that has read more rows than this is too costly to guess a second time.
const MAX_ROWS_GUESSED_AGAIN: usize = 1024;

/// What this server remembers from one transaction to the next.
pub(super) struct Committer {
    /// With `serial`, it marks each commit, so that one whose answer was lost can be looked up.
    client_id: i64,
    serial: AtomicI64,
    cache: Mutex<RowCache>,
    /// Left by a try that has lost, for the next.
    losses: Mutex<Losses>,
}

impl Committer {
    pub(super) fn new() -> Self {
        Self {
            client_id: i64::from_le_bytes(random_bytes()),
            serial: 0.into(),
            cache: Mutex::default(),
            losses: Mutex::default(),
        }
    }
}

/// What the earlier tries of a transaction have found out.
#[derive(Default)]
struct Losses {
    count: u32,
    /// The reads of the last try, and the locks that it needed.
    reads: Reads,
    locks: Locks,
    /// The tables in which locks on keys were not enough to win.
    contested: BTreeSet<Space>,
}

pub(super) struct PostgresTxn<'a> {
    database: &'a Database,
    committer: &'a Committer,
    /// Where the database was last seen. The commit fails if it has moved.
    instance: String,
    losses: Losses,
    state: RefCell<State>,
}

struct State {
    session: Session,
    open: Open,
    reads: Reads,
    /// Rows that this try has fetched and need not validate: the last try's reads, and those of [`Queries::peek`].
    fetched: Reads,
    read_count: usize,
    has_guessed: bool,
    /// Why this try cannot commit.
    failure: Option<Error>,
}

impl<'a> PostgresTxn<'a> {
    pub(super) fn begin(database: &'a Database, committer: &'a Committer) -> Result<Self> {
        let mut session = with_retries(|| database.take_writer())?;
        session.in_transaction = false;
        let state = State {
            session,
            open: Open::Nothing,
            reads: Reads::default(),
            fetched: Reads::default(),
            read_count: 0,
            has_guessed: false,
            failure: None,
        };
        let losses = std::mem::take(&mut *committer.losses.lock());
        Ok(Self { database, committer, instance: database.instance(), losses, state: state.into() })
    }

    fn is_guessing(&self) -> bool {
        self.losses.count < GUESSING_TRIES
    }

    /// Asks the database. A failure also fails the commit, whatever the transaction makes of it.
    fn fetch(&self, state: &mut State, query: &Query) -> Result<Vec<Row>> {
        if let Some(rows) = state.fetched.answer(query) {
            return Ok(rows);
        }
        let rows = match state.open {
            Open::Nothing => self.open_and_fetch(state, query),
            _ => state.session.run(async |client| query.rows(client).await).map_err(nothing_applied),
        };
        rows.map_err(|error| state.failure.get_or_insert(error).clone())
    }

    /// Begins a snapshot or takes the locks, and repeats the last try's reads, all in the trip of `query`.
    fn open_and_fetch(&self, state: &mut State, query: &Query) -> Result<Vec<Row>> {
        let takes_locks = self.losses.count > GUESSING_TRIES;
        let (open, begin) =
            if takes_locks { (Open::Locking, BEGIN_LOCKING) } else { (Open::Snapshot, BEGIN_SNAPSHOT) };
        let text = format!("SELECT {INSTANCE} FROM blobferry");
        (state.open, state.session.in_transaction) = (open, true);
        let answers = state.session.run(async |client| {
            let lock = async { if takes_locks { self.losses.locks.take(client).await } else { Ok(()) } };
            let (begun, locked, instance, rows, fetched) = futures::join!(
                client.batch_execute(begin),
                lock,
                client.query_typed_one(&text, &[]),
                query.rows(client),
                self.losses.reads.repeat(client)
            );
            match begun.and(locked) {
                Ok(()) => Ok(Some((instance?.try_get::<_, String>(0)?, rows?, fetched?))),
                Err(error) => commit::roll_back_lost_race(client, error).await.map(|()| None),
            }
        });
        let (instance, rows, fetched) = answers.map_err(nothing_applied)?.ok_or_else(stale_reads)?;
        if instance != self.instance {
            self.database.set_instance(instance);
            return Err(stale_reads());
        }
        state.fetched = fetched;
        Ok(rows)
    }

    /// Prepares the next try. `lost_in` names the tables in which others were faster.
    fn lose(&self, reads: Reads, changes: &Changes, lost_in: impl Iterator<Item = Space>) -> Error {
        let (count, mut contested) = (self.losses.count, self.losses.contested.clone());
        // Until it has read a snapshot, a loss may be a bad guess. After that, advisory locks taken ahead help
        // for all but the tables with row locks.
        let needs_table = |space: &Space| count > GUESSING_TRIES || Guard::of(*space) == Guard::Rows;
        contested.extend(lost_in.filter(|space| !self.is_guessing() && needs_table(space)));
        let mut locks = Locks::of_server(self.committer.client_id);
        locks.cover(&reads, changes);
        locks.exclude_others_from(&contested);
        let is_large =
            reads.len() > MAX_ROWS_GUESSED_AGAIN || self.state.borrow().read_count > MAX_READS_WHILE_GUESSING;
        let count = count.saturating_add(1).max(if is_large { GUESSING_TRIES } else { 0 });
        let reads = if count < GUESSING_TRIES { Reads::default() } else { reads };
        *self.committer.losses.lock() = Losses { count, reads, locks, contested };
        stale_reads()
    }

    /// Sends the commit, and looks its outcome up if the answer is lost.
    fn send(&self, commit: &Commit) -> Result<Option<Verdict>> {
        let state = &mut *self.state.borrow_mut();
        let outcome = state.session.run(async |client| commit.send(client, state.open).await);
        state.session.in_transaction = false;
        match outcome {
            Ok(verdict) => Ok(verdict),
            Err(failure) if !commit.writes() => Err(nothing_applied(failure)),
            Err(_) if commit::has_committed(self.database, commit.id)? => {
                Ok(Some(Verdict { is_valid: true, instance: self.instance.clone(), stale: Changes::new() }))
            }
            Err(failure) if commit.changes.is_empty() => Err(nothing_applied(failure)),
            Err(failure) => Err(run_again(failure, Conflict::LostRace)),
        }
    }
}

impl Queries for PostgresTxn<'_> {
    fn database(&self) -> &Database {
        self.database
    }

    fn query(&self, query: Query) -> Result<Vec<Row>> {
        let state = &mut *self.state.borrow_mut();
        state.read_count += 1;
        if state.has_guessed && state.read_count > MAX_READS_WHILE_GUESSING {
            state.failure.get_or_insert_with(stale_reads);
        }
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        if let Some(unread) = state.reads.unread(&query) {
            let guess = self.is_guessing().then(|| self.committer.cache.lock().guess(&unread)).flatten();
            state.has_guessed |= guess.is_some();
            let rows = guess.map_or_else(|| self.fetch(state, &unread), Ok)?;
            state.reads.add(unread, rows);
        }
        Ok(state.reads.answer(&query).unwrap_or_default())
    }

    fn peek(&self, query: Query) -> Result<Vec<Row>> {
        let state = &mut *self.state.borrow_mut();
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        let rows = self.fetch(state, &query)?;
        state.fetched.add(query, rows.clone());
        Ok(rows)
    }

    fn lane(&self) -> Option<u16> {
        Some(self.committer.client_id as u16)
    }
}

impl WriteTxn for PostgresTxn<'_> {
    fn instance(&self) -> &str {
        &self.instance
    }

    fn commit(
        mut self: Box<Self>,
        changes: &Changes,
        batch: Option<&Batch>,
        durability: Durability,
    ) -> Result<()> {
        let state = self.state.get_mut();
        let reads = std::mem::take(&mut state.reads);
        match state.failure.take() {
            Some(error) if error.conflict_detail().is_some() && self.database.instance() == self.instance => {
                self.lose(reads, changes, std::iter::empty());
                return Err(error);
            }
            Some(error) => return Err(error),
            None => {}
        }
        let is_one_snapshot = state.open == Open::Snapshot && !state.has_guessed;
        {
            let mut cache = self.committer.cache.lock();
            cache.learn(&reads.keys);
            reads.scans.iter().for_each(|(scan, rows)| cache.learn_scan(scan, rows));
        }
        let serial = self.committer.serial.fetch_add(1, Ordering::Relaxed) + 1;
        let (id, no_reads) = (CommitId { client: self.committer.client_id, serial }, Reads::default());
        // A transaction that changes nothing takes its place in the order at its snapshot.
        let to_validate = if is_one_snapshot && changes.is_empty() { &no_reads } else { &reads };
        let commit = Commit { id, instance: &self.instance, reads: to_validate, changes, batch, durability };
        if is_one_snapshot && !commit.writes() {
            return Ok(());
        }
        match self.send(&commit)? {
            Some(Verdict { is_valid: true, .. }) => {
                self.committer.cache.lock().learn(changes);
                Ok(())
            }
            Some(Verdict { instance, .. }) if instance != self.instance => {
                self.database.set_instance(instance);
                Err(stale_reads())
            }
            Some(Verdict { stale, .. }) => {
                self.committer.cache.lock().learn(&stale);
                Err(self.lose(reads, changes, stale.into_keys()))
            }
            None => {
                let touched = BTreeSet::from_iter(reads.keys.keys().chain(changes.keys()).copied());
                Err(self.lose(
                    reads,
                    changes,
                    touched.into_iter().filter(|space| Guard::of(*space) == Guard::Rows),
                ))
            }
        }
    }
}

fn stale_reads() -> Error {
    Error::conflict(Conflict::Precondition, "other servers keep changing the same records")
}

/// The error for a failure before anything was written.
fn nothing_applied(failure: Failure) -> Error {
    run_again(failure, Conflict::Precondition)
}

/// Makes a transient failure a conflict; see [`WriteTxn::commit`].
fn run_again(failure: Failure, detail: Conflict) -> Error {
    match (failure.is_transient, Error::from(failure)) {
        (true, error) => Error::conflict(detail, error.to_string()),
        (false, error) => error,
    }
}
