//! A provider's disk, which at a power cut loses, tears and reorders what was not synced.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    panic::Location,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use fastrand::Rng;

use crate::provider::PackId;

const SECTOR: usize = 512;

/// A place in the source that syncs.
pub(in crate::tests) type SyncCall = &'static Location<'static>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Node {
    Folder,
    File(usize),
}

pub(super) struct Content {
    pub(super) data: Bytes,
    pub(super) footprint: u64,
    pub(super) is_synced: bool,
}

#[derive(Default)]
pub(in crate::tests) struct Files {
    pub(super) cached: BTreeMap<PathBuf, Node>,
    pub(super) durable: BTreeMap<PathBuf, Node>,
    pub(super) contents: Vec<Content>,
    pub(super) packs_ever: BTreeSet<PathBuf>,
    /// What the files may take; `None` for a disk that reports no size.
    pub(in crate::tests) capacity: Option<u64>,
    pub(in crate::tests) sync_calls: Vec<SyncCall>,
    /// Does nothing, as if it were not in the source.
    pub(in crate::tests) removed_sync: Option<SyncCall>,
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

    pub(super) fn content(&self, path: &Path) -> Option<&Content> {
        match self.cached.get(path)? {
            Node::File(number) => Some(&self.contents[*number]),
            Node::Folder => None,
        }
    }

    pub(super) fn add(&mut self, path: &Path, data: &[u8], footprint: u64) -> io::Result<usize> {
        if !self.cached.contains_key(path.parent().unwrap()) {
            return Err(io::ErrorKind::NotFound.into());
        } else if self.capacity.is_some_and(|capacity| self.used() + footprint > capacity) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.cached.insert(path.to_owned(), Node::File(self.contents.len()));
        self.contents.push(Content { data: Bytes::copy_from_slice(data), footprint, is_synced: false });
        Ok(self.contents.len() - 1)
    }

    pub(super) fn is_in_source(&mut self, call: SyncCall) -> bool {
        self.sync_calls.push(call);
        self.removed_sync != Some(call)
    }
}

pub(super) fn is_pack(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "pack")
}
