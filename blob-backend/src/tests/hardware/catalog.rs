//! A machine's catalog, as the engine takes it.

use std::sync::Arc;

use blobferry_dsi::Result;

use super::{
    catalog_file::File,
    machine::{Machine, Point},
};
use crate::catalog::{EmbeddedStore, Order, Site, Space, Store, View, store::WriteTxn, view::Row};

/// So few that crashes and failures also hit flushes.
const FLUSH_BYTES: u64 = 128 << 10;

pub(in crate::tests) fn store(machine: &Machine) -> Result<Arc<dyn Store>> {
    let folder = {
        let disk = &mut machine.hardware().disk;
        assert!(!std::mem::replace(&mut disk.is_open, true), "the catalog is open already");
        disk.trees.get_or_insert_with(|| tempfile::tempdir().unwrap()).path().join("catalog")
    };
    let store =
        EmbeddedStore::open_with("machine".to_owned(), &folder, Box::new(File(machine.clone())), FLUSH_BYTES);
    Ok(Arc::new(Gated(store?, machine.clone())))
}

struct Gated<T>(T, Machine);

impl Store for Gated<EmbeddedStore> {
    fn read(&self) -> Result<Box<dyn View + '_>> {
        Ok(Box::new(Gated(self.0.read()?, self.1.clone())))
    }

    fn write(&self) -> Result<Box<dyn WriteTxn + '_>> {
        self.0.write()
    }

    fn site(&self) -> Result<Site> {
        self.0.site()
    }

    fn shrink(&self, thorough: bool) -> Result<()> {
        self.0.shrink(thorough)
    }

    fn close(&self) {
        self.0.close();
    }
}

impl View for Gated<Box<dyn View + '_>> {
    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        self.0.get_many(space, keys).inspect(|_| self.1.pass(Point::AfterLookup(space)))
    }

    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        self.0.scan(space, start, end, order, limit)
    }
}
