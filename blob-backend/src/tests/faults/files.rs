//! A provider's disk, which at a power cut loses, tears and reorders what was not synced.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    ops::Range,
    panic::Location,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;

use super::machine::{Machine, Point};
use crate::{
    Config,
    disk::{DiskSpace, FileSystem, NewFile},
    engine::providers::ConfiguredProvider,
    provider::{FolderProvider, PackId, Provider},
};

const SECTOR: usize = 512;
const TOTAL_BYTES: u64 = 64 << 20;
const ROOT: &str = "/mnt/packs";

/// A place in the source that syncs.
pub(super) type SyncCall = &'static Location<'static>;

#[derive(Clone, Copy, PartialEq)]
enum Node {
    Folder,
    File(usize),
}

struct Content {
    data: Bytes,
    footprint: u64,
    is_synced: bool,
}

#[derive(Default)]
pub(in crate::tests) struct Files {
    cached: BTreeMap<PathBuf, Node>,
    durable: BTreeMap<PathBuf, Node>,
    contents: Vec<Content>,
    packs_ever: BTreeSet<PathBuf>,
    /// What the files may take; `None` for a disk that reports no size.
    pub(in crate::tests) capacity: Option<u64>,
    pub(super) sync_calls: Vec<SyncCall>,
    /// Does nothing, as if it were not in the source.
    pub(super) removed_sync: Option<SyncCall>,
}

impl Files {
    /// Each name and each file that was not synced comes through with this chance, whatever the order was.
    pub(in crate::tests) fn lose_power(&mut self, survival: f32, rng: &mut Rng) {
        let mut names = BTreeMap::new();
        for path in self.cached.keys().chain(self.durable.keys()).collect::<BTreeSet<_>>() {
            let node = if rng.f32() < survival { &self.cached } else { &self.durable }.get(path);
            let has_parent = path.parent().is_some_and(|parent| parent == "/" || names.contains_key(parent));
            names.extend(node.filter(|_| has_parent).map(|node| (path.clone(), *node)));
        }
        (self.cached, self.durable) = (names.clone(), names);
        for content in self.contents.iter_mut().filter(|content| !content.is_synced) {
            let mut data = content.data.to_vec();
            if rng.f32() >= survival {
                data.chunks_mut(SECTOR).filter(|_| rng.f32() >= survival).for_each(|sector| sector.fill(0));
                data.truncate([data.len(), rng.usize(..=data.len())][rng.usize(..2)]);
            }
            (content.data, content.is_synced) = (data.into(), true);
        }
    }

    pub(in crate::tests) fn used(&self) -> u64 {
        self.cached.keys().filter_map(|path| self.content(path)).map(|content| content.footprint).sum()
    }

    pub(in crate::tests) fn packs(&self) -> Vec<PackId> {
        let names = self.cached.keys().filter(|path| is_pack(path)).map(|path| path.file_stem().unwrap());
        names.map(|name| PackId(u64::from_str_radix(name.to_str().unwrap(), 16).unwrap())).collect()
    }

    fn content(&self, path: &Path) -> Option<&Content> {
        match self.cached.get(path)? {
            Node::File(number) => Some(&self.contents[*number]),
            Node::Folder => None,
        }
    }

    fn add(&mut self, path: &Path, data: &[u8], footprint: u64) -> io::Result<usize> {
        if !self.cached.contains_key(path.parent().unwrap()) {
            return Err(io::ErrorKind::NotFound.into());
        } else if self.capacity.is_some_and(|capacity| self.used() + footprint > capacity) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.cached.insert(path.to_owned(), Node::File(self.contents.len()));
        self.contents.push(Content { data: Bytes::copy_from_slice(data), footprint, is_synced: false });
        Ok(self.contents.len() - 1)
    }

    fn is_in_source(&mut self, call: SyncCall) -> bool {
        self.sync_calls.push(call);
        self.removed_sync != Some(call)
    }
}

fn is_pack(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "pack")
}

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

    fn call<T>(&self, work: impl FnOnce(&mut Files) -> io::Result<T>) -> io::Result<T> {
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
