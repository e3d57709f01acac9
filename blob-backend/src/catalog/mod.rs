//! The catalog: ordered tables of small records, read in snapshots and changed in transactions.
//!
//! All logic is written once above [`Store`], whose calls are batched so that a remote database
//! can implement it. Transactions are closures, which one thread runs in turn and commits in
//! groups: those that arrive together share a sync. Each commit also leaves its batch in the
//! [`outbox`], from where it goes to the journal.

mod ballast;
pub(crate) mod dump;
mod embedded;
mod gate;
mod key;
#[cfg(test)]
pub(crate) mod memory;
pub(crate) mod outbox;
mod postgres;
mod rolling;
pub(crate) mod table;
mod table_copy;
pub(crate) mod tail;
mod txn;
mod writer;

use std::sync::Arc;

use blobferry_dsi::Result;
use borsh::{BorshDeserialize, BorshSerialize};

use self::gate::Gate;
use crate::encoding::Timestamp;

pub(crate) use dump::Encoder;
pub(crate) use embedded::EmbeddedStore;
pub(crate) use key::{Key, newtype_key};
pub(crate) use outbox::Batch;
pub(crate) use postgres::PostgresStore;
pub(crate) use table::{Order, Space, Table, next_batch};
pub(crate) use table_copy::TableCopy;
pub(crate) use txn::{Changes, Txn};
pub(crate) use writer::Pending;

/// Few enough rows for one short transaction to deal with.
const PAGE: usize = 64;

/// A key and its value, as a store holds them.
pub(crate) type Row = (Vec<u8>, Vec<u8>);

/// Which database a catalog is in, as far as that tells it from its copies.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Site {
    /// The same in a physical copy or a standby; another in a dump that is loaded.
    pub(crate) database: String,
    /// Tells apart two installations of PostgreSQL in which `database` is the same by chance.
    /// `None` where the host does not tell.
    pub(crate) system: Option<i64>,
    /// Rises when a standby takes over. `None` where the host does not tell.
    pub(crate) timeline: Option<u32>,
    /// The same only for as long as no copy can have taken the database's place.
    pub(crate) instance: String,
}

impl Site {
    /// Whether the two are one database, or physical copies of one.
    pub(crate) fn is_same_database(&self, other: &Self) -> bool {
        self.database == other.database
            && self.system.zip(other.system).is_none_or(|(own, other)| own == other)
    }

    /// True only if it is certain that no standby has taken over between the two.
    pub(crate) fn is_same_timeline(&self, other: &Self) -> bool {
        self == other || self.timeline.is_some() && self.timeline == other.timeline
    }

    /// True only if it is certain that `other` has taken over from this one.
    pub(crate) fn precedes(&self, other: &Self) -> bool {
        self.timeline.zip(other.timeline).is_some_and(|(own, other)| own < other)
    }
}

/// Two roles may be told different amounts about one instance.
impl PartialEq for Site {
    fn eq(&self, other: &Self) -> bool {
        (&self.database, &self.instance) == (&other.database, &other.instance)
    }
}

/// A database that can hold the catalog. Every call may block.
pub(crate) trait Store: Send + Sync {
    /// The last committed state. It waits for no commit.
    fn read(&self) -> Result<Box<dyn View + '_>>;

    /// The last committed state, to make changes from.
    fn write(&self) -> Result<Box<dyn Exclusive + '_>>;

    /// Whether other servers may use it too.
    fn is_shared(&self) -> bool {
        false
    }

    /// Where a transaction would run now.
    fn site(&self) -> Result<Site>;

    /// Gives a database of format 1 the tables of format 2, and shuts out the servers of format 1.
    fn upgrade(&self) -> Result<()> {
        Ok(())
    }

    /// Whether the room that is left on its disk must go to deletions.
    fn is_short_of_room(&self) -> bool {
        false
    }

    /// Gives the disk back what deleted rows took, if it is short of room or, being `thorough`, if that is quick.
    fn shrink(&self, _thorough: bool) -> Result<()> {
        Ok(())
    }

    /// Releases the database; later calls fail.
    fn close(&self);
}

/// One consistent state of the catalog.
pub(crate) trait View {
    /// The time by the database's clock, which decides every age and time-out.
    fn now(&self) -> Timestamp {
        Timestamp::local_now()
    }

    /// One answer for each key, in their order.
    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>>;

    /// The first `limit` rows, in `order`, of those with keys from `start` up to but not `end`.
    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>>;
}

/// The right to change the catalog.
pub(crate) trait Exclusive: View {
    /// The [`Site::instance`] that this transaction runs on.
    fn instance(&self) -> &str;

    /// Applies all of `changes` or none, and with them adds `batch` to the outbox, numbered above
    /// every commit that they depend on. `Conflict` says that none was, and that the transactions
    /// should run again.
    fn commit(
        self: Box<Self>,
        changes: &Changes,
        batch: Option<&Batch>,
        durability: Durability,
    ) -> Result<()>;
}

/// When a commit must be on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Durability {
    /// With the next synced commit at the latest. A failure may undo it until then, so nothing
    /// outside the catalog may be promised or destroyed on its strength.
    Deferred,
    /// Before it returns, with every commit before it.
    Synced,
}

/// A handle on the catalog.
#[derive(Clone)]
pub(crate) struct Catalog {
    store: Arc<dyn Store>,
    writer: Arc<writer::Writer>,
    is_direct: bool,
}

impl Catalog {
    /// Its calls wait until its [`Gate`] is opened.
    pub(crate) fn new(store: Arc<dyn Store>) -> Result<Self> {
        Ok(Self { writer: Arc::new(writer::Writer::start(store.clone())?), store, is_direct: false })
    }

    /// A handle for loading, checking and replaying. It ignores the gate, its changes stay out of the
    /// journal, and its transactions block the thread that asks for them.
    pub(crate) fn direct(&self) -> Self {
        Self { is_direct: true, ..self.clone() }
    }

    pub(crate) fn store(&self) -> &dyn Store {
        &*self.store
    }

    pub(crate) fn gate(&self) -> &Gate {
        &self.writer.committer.gate
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    /// The bytes that this handle's commits have added to the outbox so far.
    pub(crate) fn journalled_bytes(&self) -> u64 {
        self.writer.committer.journalled_bytes()
    }

    /// Has every later commit copied to `tail`, with what is in the outbox now. Blocks.
    pub(crate) fn keep_tail(&self, tail: tail::TailWriter) {
        self.writer.committer.keep_tail(tail);
    }

    /// See [`Store::shrink`]. Blocks.
    pub(crate) fn shrink(&self, thorough: bool) -> Result<()> {
        self.writer.committer.shrink(thorough)
    }

    /// See [`View::now`]. Asks nothing of the database. Blocks.
    pub(crate) fn now(&self) -> Result<Timestamp> {
        Ok(self.store.read()?.now())
    }

    /// Runs `query` on a snapshot, on this thread.
    pub(crate) fn read_blocking<T>(&self, query: impl FnOnce(&dyn View) -> Result<T>) -> Result<T> {
        query(&*self.snapshot()?)
    }

    fn snapshot(&self) -> Result<Box<dyn View + '_>> {
        if !self.is_direct {
            self.gate().pass()?;
        }
        self.store.read()
    }

    /// Runs `query` on a snapshot.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&dyn View) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let catalog = self.clone();
        tokio::task::spawn_blocking(move || catalog.read_blocking(query)).await?
    }

    /// Visits a whole table a page at a time, each in a snapshot of its own. Blocks.
    pub(crate) fn for_each_page<K: Key + Clone, V: BorshSerialize + BorshDeserialize>(
        &self,
        table: &Table<K, V>,
        mut visit: impl FnMut(&dyn View, Vec<(K, V)>) -> Result<()>,
    ) -> Result<()> {
        let mut after = None;
        loop {
            let view = self.snapshot()?;
            let page = table.page(&*view, &(), after.as_ref(), PAGE)?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            after = Some(last.clone());
            visit(&*view, page)?;
        }
    }

    /// Visits the rows that pass their check, holding no snapshot meanwhile. Blocks.
    pub(crate) fn for_each_sound_row<K: Key, V: BorshSerialize + BorshDeserialize>(
        &self,
        table: &Table<K, V>,
        mut visit: impl FnMut(K, V) -> Result<()>,
    ) -> Result<()> {
        let mut start = Vec::new();
        while let Some(rows) =
            self.read_blocking(|view| table::next_batch(view, table.space(), table::SCAN_BATCH, &mut start))?
        {
            table.visit_rows(rows, &mut |key, value| value.map_or(Ok(()), |value| visit(key, value)))?;
        }
        Ok(())
    }

    /// Is marked as changed by each synced commit of this server.
    pub(crate) fn synced_commits(&self) -> tokio::sync::watch::Receiver<()> {
        self.writer.synced.subscribe()
    }

    /// Queues a transaction. If `change` fails, nothing that it did is kept. It holds up every
    /// other writer, so it touches nothing but the catalog; a store may run it more than once.
    pub(crate) fn write<T: Send + 'static>(
        &self,
        durability: Durability,
        change: impl Fn(&mut Txn) -> Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.writer.submit(durability, change, self.is_direct)
    }

    /// Finishes the queued transactions and releases the database. Blocks.
    pub(crate) fn close(&self) {
        self.gate().stop_waiting();
        self.writer.stop();
        self.store.close();
    }
}
