//! The handle through which the rest of the crate reads and changes the catalog.

use std::sync::Arc;

use blobferry_dsi::Result;
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    gate::Gate,
    key::Key,
    space,
    store::{Durability, Store},
    table::{self, Table},
    tail,
    txn::Txn,
    view::View,
    writer::{self, Pending},
};
use crate::encoding::Timestamp;

/// The rows in one page: few enough for one short transaction to process.
const PAGE: usize = 64;

/// A handle on the catalog.
#[derive(Clone)]
pub(crate) struct Catalog {
    store: Arc<dyn Store>,
    writer: Arc<writer::Writer>,
    is_direct: bool,
}

impl Catalog {
    /// Starts the writer thread. Calls on the new handle wait until its [`Gate`] is
    /// opened.
    pub(crate) fn new(store: Arc<dyn Store>) -> Result<Self> {
        Ok(Self { writer: Arc::new(writer::Writer::start(store.clone())?), store, is_direct: false })
    }

    /// Returns a handle for loading, checking and replaying. It ignores the gate, its changes stay out of the
    /// journal, and its transactions run on the calling thread.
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

    /// Copies the outbox to `tail` now, and every later commit too. Blocks.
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

    pub(super) fn snapshot(&self) -> Result<Box<dyn View + '_>> {
        if !self.is_direct {
            self.gate().wait_until_open()?;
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

    /// Visits the rows that pass their checksum, and holds no snapshot during a visit. Blocks.
    pub(crate) fn for_each_valid_row<K: Key, V: BorshSerialize + BorshDeserialize>(
        &self,
        table: &Table<K, V>,
        mut visit: impl FnMut(K, V) -> Result<()>,
    ) -> Result<()> {
        let mut start = Vec::new();
        while let Some(rows) =
            self.read_blocking(|view| table::next_batch(view, table.space(), space::SCAN_BATCH, &mut start))?
        {
            table.visit_rows(rows, &mut |key, value| value.map_or(Ok(()), |value| visit(key, value)))?;
        }
        Ok(())
    }

    /// Returns a receiver that is notified of each synced commit of this server.
    pub(crate) fn synced_commits(&self) -> tokio::sync::watch::Receiver<()> {
        self.writer.synced.subscribe()
    }

    /// Queues a transaction. If `change` fails, nothing that it did is kept. It holds up every
    /// other writer, so it touches nothing but the catalog; a store may run it more than once, and on
    /// rows that are out of date. Only the outcome of the last run counts, so `change` must not log.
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
