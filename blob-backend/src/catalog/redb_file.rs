//! A catalog in one redb file: that of format 1, which is read once, and scrub's scratch copy.

use std::{
    fs::File,
    io::ErrorKind::{InvalidData, UnexpectedEof},
    ops::Bound,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
};

use blobferry_dsi::{Error, ErrorKind, Result};
use redb::{
    Database, ReadOnlyTable, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, TableError,
    backends::FileBackend,
};

use super::{
    space::Space,
    txn::Changes,
    view::{Order, Row, View},
};
use crate::errors::disk_error;

const CACHE_BYTES: usize = 32 << 20;
/// Until a sync, redb keeps track of the pages that it wrote, and cannot reuse those they replace.
const MAX_UNSYNCED_ROWS: usize = 32_768;

pub(crate) struct RedbFile {
    database: Database,
    unsynced_rows: usize,
}

impl RedbFile {
    /// Opens a file that exists, and locks it.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let database = call(|| Ok(Database::builder().set_cache_size(CACHE_BYTES).open(path)?))?;
        Ok(Self { database, unsynced_rows: 0 })
    }

    /// Makes a catalog in the empty `file`.
    pub(crate) fn create(file: File) -> Result<Self> {
        let create = || {
            Ok(Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(FileBackend::new(file))?)
        };
        Ok(Self { database: call(create)?, unsynced_rows: 0 })
    }

    pub(crate) fn apply(&mut self, changes: &Changes) -> Result<()> {
        self.unsynced_rows += changes.values().map(|rows| rows.len()).sum::<usize>();
        call(|| {
            let mut txn = self.database.begin_write()?;
            if self.unsynced_rows < MAX_UNSYNCED_ROWS {
                txn.set_durability(redb::Durability::None)?;
            } else {
                self.unsynced_rows = 0;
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
            Ok(txn.commit()?)
        })
    }

    pub(crate) fn snapshot(&self) -> Result<impl View> {
        call(|| Ok(Snapshot(self.database.begin_read()?)))
    }
}

type Rows = ReadOnlyTable<&'static [u8], &'static [u8]>;

struct Snapshot(ReadTransaction);

impl Snapshot {
    /// `None` for a table that the file lacks, and that counts as empty.
    fn table(&self, space: Space) -> Result<Option<Rows>, TableError> {
        match self.0.open_table(table(space)) {
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            opened => opened.map(Some),
        }
    }
}

impl View for Snapshot {
    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        call(|| {
            let Some(table) = self.table(space)? else { return Ok(vec![None; keys.len()]) };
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
        call(|| {
            let Some(table) = self.table(space)? else { return Ok(Vec::new()) };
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

fn table(space: Space) -> TableDefinition<'static, &'static [u8], &'static [u8]> {
    TableDefinition::new(space.name())
}

/// redb panics on some damaged pages.
fn call<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T> {
    let panicked = || redb::Error::Corrupted("a page cannot be read".to_owned());
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(panicked())).map_err(describe)
}

fn describe(error: redb::Error) -> Error {
    match error {
        redb::Error::Io(error) if matches!(error.kind(), InvalidData | UnexpectedEof) => {
            describe(redb::Error::Corrupted(error.to_string()))
        }
        redb::Error::Io(error) => disk_error("cannot use the catalog", &error),
        redb::Error::DatabaseAlreadyOpen => {
            Error::new(ErrorKind::Unavailable, "the catalog is in use by another server")
        }
        redb::Error::Corrupted(why) => {
            Error::new(ErrorKind::Damaged, format!("the catalog is damaged: {why}"))
        }
        error => Error::new(ErrorKind::Unavailable, format!("cannot use the catalog: {error}")),
    }
}
