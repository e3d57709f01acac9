//! A database in memory, for tests that copy it, lose it, or fail over from it many thousand times.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use blobferry_dsi::Result;
use parking_lot::{Mutex, MutexGuard};

use super::{
    key::Key,
    outbox::{self, Batch},
    space::Space,
    store::{Durability, Site, Store, WriteTxn},
    txn::Changes,
    view::{Order, Row, View},
};

type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

/// Every commit is durable.
#[derive(Clone)]
pub(crate) struct Database {
    pub(crate) site: Site,
    tables: BTreeMap<Space, Arc<Rows>>,
}

impl Database {
    pub(crate) fn new(site: Site) -> Self {
        Self { site, tables: BTreeMap::new() }
    }
}

/// Where servers find a database. Putting another in its place is a failover.
pub(crate) struct Address {
    pub(crate) database: Mutex<Database>,
    writing: Mutex<()>,
    /// A standby that takes over before the snapshot or transaction with this number from now.
    pub(crate) failover: Mutex<Option<(u64, Database)>>,
}

impl Address {
    pub(crate) fn of(database: Database) -> Arc<Self> {
        Arc::new(Self { database: database.into(), writing: Mutex::default(), failover: Mutex::default() })
    }

    fn count_call(&self) {
        let due = self.failover.lock().take_if(|(calls, _)| {
            *calls -= 1;
            *calls == 0
        });
        due.into_iter().for_each(|(_, standby)| self.replace(standby));
    }

    pub(crate) fn replace(&self, database: Database) {
        let _between_commits = self.writing.lock();
        *self.database.lock() = database;
    }
}

/// One server's connection.
pub(crate) struct MemoryStore {
    pub(crate) address: Arc<Address>,
    pub(crate) is_shared: bool,
    /// Fails once the server is dead.
    pub(crate) check: Box<dyn Fn() -> Result<()> + Send + Sync>,
}

impl Store for MemoryStore {
    fn read(&self) -> Result<Box<dyn View + '_>> {
        self.address.count_call();
        (self.check)()?;
        Ok(Box::new(Transaction { database: self.address.database.lock().clone(), writing: None }))
    }

    fn write(&self) -> Result<Box<dyn WriteTxn + '_>> {
        self.address.count_call();
        let writing = Some((self, self.address.writing.lock()));
        (self.check)()?;
        Ok(Box::new(Transaction { database: self.address.database.lock().clone(), writing }))
    }

    fn is_shared(&self) -> bool {
        self.is_shared
    }

    fn site(&self) -> Result<Site> {
        (self.check)().map(|()| self.address.database.lock().site.clone())
    }

    fn close(&self) {}
}

struct Transaction<'a> {
    database: Database,
    writing: Option<(&'a MemoryStore, MutexGuard<'a, ()>)>,
}

impl View for Transaction<'_> {
    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        Ok(keys.iter().map(|key| self.database.tables.get(&space)?.get(key).cloned()).collect())
    }

    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        let table = self.database.tables.get(&space).filter(|_| end.is_none_or(|end| start < end));
        let bounds = (Bound::Included(start), end.map_or(Bound::Unbounded, Bound::Excluded));
        let rows = table.into_iter().flat_map(|table| table.range::<[u8], _>(bounds));
        let rows = rows.map(|(key, value)| (key.clone(), value.clone()));
        Ok(if order == Order::Ascending {
            rows.take(limit).collect()
        } else {
            rows.rev().take(limit).collect()
        })
    }
}

impl WriteTxn for Transaction<'_> {
    fn instance(&self) -> &str {
        &self.database.site.instance
    }

    fn commit(mut self: Box<Self>, changes: &Changes, batch: Option<&Batch>, _: Durability) -> Result<()> {
        let number = outbox::last_number(&*self)? + 1;
        let batch = batch.map(|batch| (Space::Outbox, number.to_bytes(), Some(batch.0.clone())));
        let rows = changes
            .iter()
            .flat_map(|(space, rows)| rows.iter().map(|(key, value)| (*space, key.clone(), value.clone())));
        for (space, key, value) in rows.chain(batch) {
            let table = Arc::make_mut(self.database.tables.entry(space).or_default());
            match value {
                Some(value) => table.insert(key, value),
                None => table.remove(&key),
            };
        }
        let (store, _turn) = self.writing.take().unwrap();
        (store.check)().map(|()| *store.address.database.lock() = self.database)
    }
}
