//! The catalog in one redb file.

use std::{
    fs::File,
    io::ErrorKind::{InvalidData, UnexpectedEof},
    ops::Bound,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Duration,
};

use blobferry_dsi::{Error, ErrorKind, Result};
use parking_lot::RwLock;
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition};
use rustix::fs::{Advice, fadvise};

use super::{
    ballast::Ballast,
    key::Key,
    outbox::{self, Batch},
    space::Space,
    store::{Durability, Site, Store, WriteTxn},
    txn::Changes,
    view::{Order, Row, View},
};
use crate::errors::{closed, disk_error, is_disk_full};

const REOPEN_WAIT: Duration = Duration::from_secs(10);
/// Until a sync, redb keeps track of the pages that it wrote, and cannot reuse those they replace.
const MAX_UNSYNCED_ROWS: usize = 32_768;
const SNAPSHOT_WAIT: Duration = Duration::from_secs(1);
/// The batches that have left the outbox may be half of a small file. Shrinking holds up all requests.
const QUICK_SHRINK_BYTES: u64 = 64 << 20;
const SHRINK_FROM_ROWS: usize = 1024;
const CACHE_BYTES: usize = 32 << 20;

type Opener = Box<dyn Fn(&redb::Builder) -> Result<Database, redb::DatabaseError> + Send + Sync>;

pub(crate) struct EmbeddedStore {
    opener: Opener,
    instance: String,
    ballast: Option<Ballast>,
    state: RwLock<State>,
    /// redb refuses all work after an I/O error, such as a full disk, until it is opened again.
    must_reopen: AtomicBool,
    unsynced_rows: AtomicUsize,
    was_short_of_room: AtomicBool,
    rows_since_shrink: AtomicUsize,
}

enum State {
    Unopened,
    Open(Arc<Database>),
    Closed,
}

impl EmbeddedStore {
    pub(crate) fn open(path: PathBuf) -> Result<Self> {
        let (is_first, ballast) = (AtomicBool::new(true), Ballast::beside(&path));
        // Opening writes too. Before the first time there is no file to measure.
        let _ = ballast.adjust(0);
        let instance = folder_identity(path.parent().unwrap_or(&path))
            .map_err(|error| disk_error("cannot use the store's folder", &error))?;
        let store = Self::open_with(
            instance,
            Box::new(move |builder| {
                if is_first.swap(false, Ordering::SeqCst) {
                    // A file that a full disk has left half made would pass for a damaged catalog.
                    let is_new = !path.try_exists()?;
                    return builder.create(&path).inspect_err(|error| {
                        if is_new && !matches!(error, redb::DatabaseError::DatabaseAlreadyOpen) {
                            drop(std::fs::remove_file(&path));
                        }
                    });
                }
                // After a failed sync, Linux keeps as clean the pages that it could not write.
                fadvise(File::open(&path)?, 0, None, Advice::DontNeed).map_err(std::io::Error::from)?;
                builder.open(&path)
            }),
        )?;
        Ok(Self { ballast: Some(ballast), ..store })
    }

    pub(crate) fn open_with(instance: String, opener: Opener) -> Result<Self> {
        let store = Self {
            opener,
            instance,
            ballast: None,
            was_short_of_room: false.into(),
            rows_since_shrink: 0.into(),
            state: RwLock::new(State::Unopened),
            must_reopen: false.into(),
            unsynced_rows: 0.into(),
        };
        store.database()?;
        Ok(store)
    }

    fn database(&self) -> Result<Arc<Database>> {
        if let State::Open(database) = &*self.state.read()
            && !self.must_reopen.load(Ordering::SeqCst)
        {
            return Ok(database.clone());
        }
        let mut state = self.state.write();
        let must_reopen = self.must_reopen.swap(false, Ordering::SeqCst);
        match &*state {
            State::Closed => return Err(closed()),
            State::Open(database) if !must_reopen => return Ok(database.clone()),
            _ => {}
        }
        if let State::Open(failed) = std::mem::replace(&mut *state, State::Unopened) {
            // The file stays locked until a commit that is under way has failed too.
            let start = std::time::Instant::now();
            while Arc::strong_count(&failed) > 1 && start.elapsed() < REOPEN_WAIT {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        let database = Arc::new(contain_panic(|| self.create_tables()).map_err(describe)?);
        *state = State::Open(database.clone());
        Ok(database)
    }

    fn create_tables(&self) -> Result<Database, redb::Error> {
        let database = (self.opener)(Database::builder().set_cache_size(CACHE_BYTES))?;
        let snapshot = database.begin_read()?;
        if Space::ALL.iter().any(|&space| snapshot.open_table(table(space)).is_err()) {
            let txn = database.begin_write()?;
            for &space in Space::ALL {
                txn.open_table(table(space))?;
            }
            txn.commit()?;
        }
        Ok(database)
    }

    fn attempt<T>(&self, work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T> {
        contain_panic(work).map_err(|error| {
            if matches!(error, redb::Error::Io(_) | redb::Error::PreviousIo) {
                self.must_reopen.store(true, Ordering::SeqCst);
            }
            describe(error)
        })
    }

    /// Frees ballast for a commit of `rows` if it is needed. Returns whether room is short.
    fn make_room(&self, rows: usize) -> bool {
        let has_room = |ballast: &Ballast| ballast.adjust(rows).unwrap_or_else(|error| !is_disk_full(&error));
        let is_short = !self.ballast.as_ref().is_none_or(has_room);
        self.was_short_of_room.store(is_short, Ordering::SeqCst);
        is_short
    }

    fn snapshot(&self, database: &Database) -> Result<Snapshot<'_>> {
        Ok(Snapshot { store: self, txn: self.attempt(|| Ok(database.begin_read()?))? })
    }
}

impl Store for EmbeddedStore {
    fn read(&self) -> Result<Box<dyn View + '_>> {
        Ok(Box::new(self.snapshot(&*self.database()?)?))
    }

    /// The file is locked and the catalog has one writing thread, so a snapshot is exclusive.
    fn write(&self) -> Result<Box<dyn WriteTxn + '_>> {
        let database = self.database()?;
        Ok(Box::new(Writing { snapshot: self.snapshot(&database)?, database }))
    }

    fn site(&self) -> Result<Site> {
        Ok(Site {
            database: "embedded".to_owned(),
            system: None,
            timeline: Some(0),
            instance: self.instance.clone(),
        })
    }

    fn is_short_of_room(&self) -> bool {
        self.was_short_of_room.load(Ordering::SeqCst) && self.make_room(0)
    }

    fn shrink(&self, thorough: bool) -> Result<()> {
        let is_small =
            |ballast: &Ballast| ballast.catalog_bytes().is_ok_and(|bytes| bytes <= QUICK_SHRINK_BYTES);
        let is_due = thorough
            && self.rows_since_shrink.load(Ordering::SeqCst) >= SHRINK_FROM_ROWS
            && self.ballast.as_ref().is_some_and(is_small);
        if !is_due && !self.is_short_of_room() {
            return Ok(());
        }
        self.rows_since_shrink.store(0, Ordering::SeqCst);
        drop(self.database()?);
        let State::Open(database) = &mut *self.state.write() else { return Ok(()) };
        let start = std::time::Instant::now();
        // No snapshot begins meanwhile. If one stays open for long, the next collection tries again.
        while start.elapsed() < SNAPSHOT_WAIT {
            match Arc::get_mut(database).map(|database| database.compact(redb::CompactionMode::Balanced)) {
                None | Some(Err(redb::CompactionError::TransactionInProgress)) => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                Some(outcome) => return self.attempt(|| Ok(outcome.map(drop)?)),
            }
        }
        Ok(())
    }

    fn close(&self) {
        *self.state.write() = State::Closed;
    }
}

struct Snapshot<'a> {
    store: &'a EmbeddedStore,
    txn: ReadTransaction,
}

impl View for Snapshot<'_> {
    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        self.store.attempt(|| {
            let table = self.txn.open_table(table(space))?;
            keys.iter().map(|key| Ok(table.get(&key[..])?.map(|value| value.value().to_vec()))).collect()
        })
    }

    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        self.store.attempt(|| {
            let table = self.txn.open_table(table(space))?;
            let range =
                table.range((Bound::Included(start), end.map_or(Bound::Unbounded, Bound::Excluded)))?;
            let rows =
                range.map(|row| Ok(row.map(|(key, value)| (key.value().to_vec(), value.value().to_vec()))?));
            match order {
                Order::Ascending => rows.take(limit).collect(),
                Order::Descending => rows.rev().take(limit).collect(),
            }
        })
    }
}

struct Writing<'a> {
    snapshot: Snapshot<'a>,
    database: Arc<Database>,
}

impl View for Writing<'_> {
    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        self.snapshot.get_many(space, keys)
    }

    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        self.snapshot.scan(space, start, end, order, limit)
    }
}

impl WriteTxn for Writing<'_> {
    fn instance(&self) -> &str {
        &self.snapshot.store.instance
    }

    fn commit(
        self: Box<Self>,
        changes: &Changes,
        batch: Option<&Batch>,
        durability: Durability,
    ) -> Result<()> {
        let batch =
            batch.map(|batch| outbox::last_number(&*self).map(|last| (last + 1, batch))).transpose()?;
        let Self { snapshot: Snapshot { store, txn }, database } = *self;
        drop(txn);
        let new_rows = changes.values().map(|rows| rows.len()).sum::<usize>();
        let rows = store.unsynced_rows.load(Ordering::SeqCst) + new_rows;
        store.rows_since_shrink.fetch_add(new_rows, Ordering::SeqCst);
        // Pages that a commit replaces can be used again only after a sync.
        let is_short = rows > 0 && store.make_room(rows);
        let deferred = durability == Durability::Deferred && rows < MAX_UNSYNCED_ROWS && !is_short;
        if changes.is_empty() && (deferred || rows == 0) {
            return Ok(());
        }
        let mut is_in_doubt = false;
        let committed = store.attempt(|| {
            let mut txn = database.begin_write()?;
            if deferred {
                txn.set_durability(redb::Durability::None)?;
            }
            for (&space, rows) in changes {
                let mut table = txn.open_table(table(space))?;
                for (key, value) in rows {
                    match value {
                        Some(value) => table.insert(&key[..], &value[..])?,
                        None => table.remove(&key[..])?,
                    };
                }
            }
            if let Some((number, batch)) = batch {
                txn.open_table(table(Space::Outbox))?.insert(&number.to_bytes()[..], &batch.0[..])?;
            }
            is_in_doubt = true;
            txn.commit()?;
            store.unsynced_rows.store(if deferred { rows } else { 0 }, Ordering::SeqCst);
            Ok(())
        });
        committed.map_err(|error| {
            // After any failed commit, redb has given up its allocator.
            store.must_reopen.fetch_or(is_in_doubt, Ordering::SeqCst);
            let doubt = if is_in_doubt { "; the change may or may not have been made" } else { "" };
            error.with_message(format!("{error}{doubt}"))
        })
    }
}

/// redb panics on some damaged pages.
fn contain_panic<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, redb::Error> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(redb::Error::Corrupted("a page cannot be read".to_owned())))
}

/// Differs for a copy of the folder, and for a clone of the machine.
fn folder_identity(folder: &std::path::Path) -> std::io::Result<String> {
    use std::os::unix::fs::MetadataExt;
    let found = folder.metadata()?;
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    Ok(format!("{} {} {}", boot.trim(), found.dev(), found.ino()))
}

fn table(space: Space) -> TableDefinition<'static, &'static [u8], &'static [u8]> {
    TableDefinition::new(space.name())
}

fn describe(error: redb::Error) -> Error {
    match error {
        redb::Error::Io(error) if matches!(error.kind(), InvalidData | UnexpectedEof) => {
            describe(redb::Error::Corrupted(error.to_string()))
        }
        redb::Error::Io(error) if is_disk_full(&error) => {
            disk_error("cannot use the catalog until its disk has a few MiB free", &error)
        }
        redb::Error::Io(error) => disk_error("cannot use the catalog", &error),
        redb::Error::DatabaseAlreadyOpen => {
            Error::new(ErrorKind::Unavailable, "the catalog is in use by another server")
        }
        redb::Error::Corrupted(why) => Error::new(
            ErrorKind::Damaged,
            format!("the catalog is damaged: {why}; move catalog.redb away and run `blobferry recover`"),
        ),
        error => Error::new(ErrorKind::Unavailable, format!("cannot use the catalog: {error}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reopening_fails_if_the_catalog_file_is_gone() {
        let folder = tempfile::tempdir().unwrap();
        let (path, aside) = (folder.path().join("catalog"), folder.path().join("aside"));
        let store = EmbeddedStore::open(path.clone()).unwrap();
        store.must_reopen.store(true, Ordering::SeqCst);
        std::fs::rename(&path, &aside).unwrap();
        assert!(store.read().is_err() && !path.exists());
        std::fs::rename(&aside, &path).unwrap();
        assert!(store.read().is_ok());
    }
}
