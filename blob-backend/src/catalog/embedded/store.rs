//! The [`Store`] in a folder.

use std::{
    cell::RefCell,
    collections::{HashMap, hash_map::Entry},
    path::Path,
    sync::Arc,
};

use blobferry_dsi::Result;
use parking_lot::RwLock;

use super::{
    ballast::Ballast,
    compaction::Compactor,
    database::Database,
    failure::io_failure,
    log::{LockedFile, LogFile},
    trees::Snapshot,
};
use crate::{
    catalog::{
        outbox::{self, Batch},
        space::Space,
        store::{Durability, Room, Site, Store, WriteTxn},
        txn::Changes,
        view::{Order, Row, View},
    },
    disk::{FileSystem, LocalDisk, create_dir_durably, if_found},
    errors::{closed, disk_error},
};

/// What gathers in the log, and in the memory of each tree, between two flushes: these bytes, or this fraction of a small disk.
const FLUSH_BYTES: (u64, u64) = (16 << 20, 16);

pub(crate) struct EmbeddedStore {
    instance: String,
    /// `None` once it is closed.
    open: RwLock<Option<Arc<Open>>>,
}

struct Open {
    database: Arc<Database>,
    compactor: Compactor,
}

impl EmbeddedStore {
    /// Opens the catalog in `folder`, or makes an empty one.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        create_dir_durably(&LocalDisk, folder)
            .map_err(|error| disk_error(&format!("cannot use {} as a folder", folder.display()), &error))?;
        let instance = folder_identity(folder.parent().unwrap_or(folder))
            .map_err(|error| disk_error("cannot use the store's folder", &error))?;
        let disk_bytes = LocalDisk.space(folder).map_err(io_failure)?.map_or(u64::MAX, |space| space.total);
        let log = Box::new(LockedFile::open(folder.join("log"))?);
        let store = Self::open_with(instance, folder, log, FLUSH_BYTES.0.min(disk_bytes / FLUSH_BYTES.1))?;
        LocalDisk.sync_dir(folder).map_err(io_failure)?;
        Ok(store)
    }

    pub(crate) fn open_with(
        instance: String,
        folder: &Path,
        log: Box<dyn LogFile>,
        flush_bytes: u64,
    ) -> Result<Self> {
        let database = Arc::new(Database::open(folder, log, flush_bytes)?);
        let open = Open { compactor: Compactor::start(&database)?, database };
        Ok(Self { instance, open: RwLock::new(Some(Arc::new(open))) })
    }

    /// Closes the store, and deletes all that it had in and beside `folder`.
    pub(crate) fn remove(self, folder: &Path) -> std::io::Result<()> {
        self.close();
        if_found(std::fs::remove_file(Ballast::file_beside(folder)))?;
        std::fs::remove_dir_all(folder)
    }

    fn parts(&self) -> Result<Arc<Open>> {
        self.open.read().clone().ok_or_else(closed)
    }
}

impl Drop for EmbeddedStore {
    fn drop(&mut self) {
        self.close();
    }
}

impl Store for EmbeddedStore {
    fn read(&self) -> Result<Box<dyn View + '_>> {
        Ok(Box::new(self.parts()?.database.trees.snapshot()))
    }

    /// The folder is locked and the catalog has one writing thread, so a snapshot is exclusive.
    fn write(&self) -> Result<Box<dyn WriteTxn + '_>> {
        let Open { database, compactor } = &*self.parts()?;
        if database.flush_if_due()? {
            compactor.note_flush();
        }
        Ok(Box::new(Writing {
            instance: &self.instance,
            database: database.clone(),
            snapshot: database.trees.snapshot(),
            known_keys: RefCell::default(),
            first_rows: RefCell::default(),
        }))
    }

    fn site(&self) -> Result<Site> {
        Ok(Site {
            database: "embedded".to_owned(),
            system: None,
            timeline: Some(0),
            instance: self.instance.clone(),
        })
    }

    fn room(&self) -> Room {
        self.parts().map_or(Room::Ample, |open| open.database.ballast.room())
    }

    fn shrink(&self, thorough: bool) -> Result<()> {
        self.parts()?.compactor.shrink(thorough)
    }

    fn close(&self) {
        let open = self.open.write().take();
        if let Some(open) = open {
            open.compactor.stop();
            open.database.close();
        }
    }
}

type Value = Option<Vec<u8>>;

struct Writing<'a> {
    instance: &'a str,
    database: Arc<Database>,
    snapshot: Snapshot,
    /// A group of transactions resolves the same path, and looks for a policy, many times over. So the
    /// answers for single keys, and for the first row of a table, are kept.
    known_keys: RefCell<HashMap<(Space, Vec<u8>), Value>>,
    first_rows: RefCell<HashMap<Space, Vec<Row>>>,
}

impl View for Writing<'_> {
    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        let [key] = keys else { return self.snapshot.get_many(space, keys) };
        Ok(vec![match self.known_keys.borrow_mut().entry((space, key.clone())) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => new.insert(self.snapshot.get_many(space, keys)?.pop().flatten()).clone(),
        }])
    }

    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        let scan = || self.snapshot.scan(space, start, end, order, limit);
        if (start, end, order, limit) != (&[], None, Order::Ascending, 1) {
            return scan();
        }
        Ok(match self.first_rows.borrow_mut().entry(space) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => new.insert(scan()?).clone(),
        })
    }
}

impl WriteTxn for Writing<'_> {
    fn instance(&self) -> &str {
        self.instance
    }

    fn commit(
        self: Box<Self>,
        changes: &Changes,
        batch: Option<&Batch>,
        durability: Durability,
    ) -> Result<()> {
        let batch =
            batch.map(|batch| outbox::last_number(&*self).map(|last| (last + 1, batch))).transpose()?;
        self.database.commit(changes, batch, durability)
    }
}

/// Differs for a copy of the folder, and for a clone of the machine.
fn folder_identity(folder: &Path) -> std::io::Result<String> {
    use std::os::unix::fs::MetadataExt;
    let found = folder.metadata()?;
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    Ok(format!("{} {} {}", boot.trim(), found.dev(), found.ino()))
}
