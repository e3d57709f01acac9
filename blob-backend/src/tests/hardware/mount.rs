//! A provider's disk as the file system that one machine sees.

use std::{
    io,
    ops::Range,
    panic::Location,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    files::{Files, Node, is_pack},
    machine::{Machine, Point},
};
use crate::{
    Config,
    disk::{DiskSpace, FileSystem, NewFile},
    engine::providers::ConfiguredProvider,
    provider::{FolderProvider, Provider},
};

const TOTAL_BYTES: u64 = 64 << 20;
const ROOT: &str = "/mnt/packs";

/// The files as one machine reaches them.
#[derive(Clone)]
pub(in crate::tests) struct Mount {
    pub(in crate::tests) machine: Machine,
    pub(in crate::tests) files: Arc<Mutex<Files>>,
}

impl Mount {
    pub(in crate::tests) fn provider(&self, config: &Config) -> Arc<dyn Provider> {
        Arc::new(FolderProvider::new(Arc::new(self.clone()), ROOT.into(), config.pack_size))
    }

    pub(in crate::tests) fn given(
        &self,
        name: &str,
        config: &Config,
    ) -> blobferry_dsi::Result<ConfiguredProvider> {
        ConfiguredProvider::new(format!("/{name}"), self.provider(config))
    }

    pub(super) fn call<T>(&self, work: impl FnOnce(&mut Files) -> io::Result<T>) -> io::Result<T> {
        // Held throughout, so that nothing lands after the power is off.
        let mut hardware = self.machine.hardware();
        hardware.call().and_then(|()| work(&mut self.files.lock()))
    }

    fn pass(&self, path: &Path, point: Point) {
        if is_pack(path) {
            self.machine.pass(point);
        }
    }
}

impl FileSystem for Mount {
    /// One that fails leaves nothing, a part, or all.
    fn create(&self, path: &Path, data: &[u8]) -> io::Result<Box<dyn NewFile>> {
        self.pass(path, Point::BeforePackPut);
        let mut hardware = self.machine.hardware();
        let (was_off, outcome) = (hardware.is_off(), hardware.call());
        let halves = if outcome.is_ok() { 2 } else { hardware.rng.usize(..3) };
        if was_off || halves == 0 {
            return Err(outcome.unwrap_err());
        }
        let mut files = self.files.lock();
        let number = files.add(path, &data[..data.len() * halves / 2], data.len() as u64)?;
        if is_pack(path) && !files.packs_ever.insert(path.to_owned()) {
            // A panic would end the packer's thread, and leave the test waiting.
            eprintln!("{path:?} is written twice");
            std::process::abort();
        }
        outcome.map(|()| Box::new((self.clone(), number)) as _)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.call(|files| Ok(_ = files.cached.insert(path.to_owned(), Node::Folder)))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        let caller = Location::caller();
        self.call(|files| {
            if files.is_in_source(caller) {
                files.durable.retain(|name, _| name.parent() != Some(path));
                let children = files.cached.iter().filter(|(name, _)| name.parent() == Some(path));
                files.durable.extend(children.map(|(name, node)| (name.clone(), *node)));
            }
            Ok(())
        })
    }

    fn sync_files(&self, _: &Path, paths: &[PathBuf]) -> io::Result<()> {
        let caller = Location::caller();
        self.call(|files| {
            let is_in_source = files.is_in_source(caller);
            for path in paths.iter().filter(|_| is_in_source) {
                if let Some(&Node::File(number)) = files.cached.get(path) {
                    files.contents[number].is_synced = true;
                    files.durable.insert(path.clone(), Node::File(number));
                }
            }
            Ok(())
        })
    }

    fn is_local(&self, _: &Path) -> bool {
        true
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(|files| {
            let node = files.cached.remove(from).ok_or(io::ErrorKind::NotFound)?;
            Ok(_ = files.cached.insert(to.to_owned(), node))
        })?;
        if to.extension().is_some_and(|extension| extension == "call") {
            self.machine.has_called();
        }
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.pass(path, Point::BeforePackDelete);
        // Each start leaves dozens of packs that were never written.
        self.size(path)?.ok_or(io::ErrorKind::NotFound)?;
        self.call(|files| Ok(_ = files.cached.remove(path)))
    }

    fn size(&self, path: &Path) -> io::Result<Option<u64>> {
        let files = self.files.lock();
        let exists = path == "/" || files.cached.contains_key(path);
        Ok(exists.then(|| files.content(path).map_or(0, |content| content.data.len() as u64)))
    }

    fn read(&self, path: &Path, range: Range<u32>, _: bool) -> io::Result<Bytes> {
        self.pass(path, Point::BeforePackRead);
        self.call(|files| match &files.content(path).ok_or(io::ErrorKind::NotFound)?.data {
            data if data.len() < range.end as usize => Err(io::ErrorKind::UnexpectedEof.into()),
            data => Ok(data.slice(range.start as usize..range.end as usize)),
        })
    }

    fn list(&self, path: &Path) -> io::Result<Vec<(String, u64)>> {
        self.call(|files| {
            let below = files
                .cached
                .range(path.to_owned()..)
                .map(|(name, _)| name)
                .take_while(|name| name.starts_with(path));
            let size = |name| files.content(name).map_or(0, |content| content.data.len() as u64);
            let children = below.filter(|name| name.parent() == Some(path));
            Ok(children
                .map(|name| (name.file_name().unwrap().to_str().unwrap().to_owned(), size(name)))
                .collect())
        })
    }

    fn space(&self, _: &Path) -> io::Result<Option<DiskSpace>> {
        let files = self.files.lock();
        Ok(files
            .capacity
            .map(|capacity| DiskSpace { total: TOTAL_BYTES, free: capacity.saturating_sub(files.used()) }))
    }

    fn footprint(&self, path: &Path) -> io::Result<u64> {
        Ok(self.files.lock().content(path).map_or(0, |content| content.footprint))
    }

    fn reserve(&self, path: &Path, bytes: u64) -> io::Result<()> {
        self.call(|files| files.add(path, &[], bytes).map(drop))
    }
}

impl NewFile for (Mount, usize) {
    fn sync(self: Box<Self>) -> io::Result<()> {
        let caller = Location::caller();
        self.0.call(|files| {
            files.contents[self.1].is_synced = files.is_in_source(caller);
            Ok(())
        })
    }
}
