//! The local changes to an image, as a stack of layers. All calls block.
//!
//! Writes go to the top layer. A commit freezes the stack by putting a new layer on top, and removes
//! the bottom one once that is published.

mod journal;
mod layer;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rangemap::RangeMap;

use self::journal::Content;
pub(crate) use self::layer::Layer;

/// Where the bytes of a range are.
pub(crate) enum Source {
    Layer(Arc<Layer>),
    Zeros,
    Base,
}

pub(crate) struct Overlay {
    folder: PathBuf,
    /// Oldest first, and never empty. A write holds the read lock, so it is whole in one layer.
    layers: RwLock<Vec<Arc<Layer>>>,
    /// Keeps the size still while a new top layer takes it over.
    resizing: Mutex<()>,
}

impl Overlay {
    /// The number of the layer that [`create`](Self::create) makes.
    pub(crate) const FIRST: u64 = 1;

    pub(crate) fn create(folder: &Path, size: u64) -> io::Result<()> {
        Layer::create(folder, Self::FIRST, size).map(drop)
    }

    pub(crate) fn open(folder: &Path, numbers: &[u64]) -> io::Result<Self> {
        if numbers.is_empty() {
            return Err(io::Error::other("the state names no layer"));
        }
        let layers = numbers.iter().map(|number| Layer::open(folder, *number).map(Arc::new));
        let layers = RwLock::new(layers.collect::<Result<_, _>>()?);
        let overlay = Self { folder: folder.into(), layers, resizing: Mutex::new(()) };
        overlay.remove_unused();
        Ok(overlay)
    }

    fn on_top<T>(&self, act: impl FnOnce(&Layer) -> T) -> T {
        let layers = self.layers.read();
        act(&layers[layers.len() - 1])
    }

    pub(crate) fn layers(&self) -> Vec<Arc<Layer>> {
        self.layers.read().clone()
    }

    fn numbers(&self) -> Vec<u64> {
        self.layers.read().iter().map(|layer| layer.number).collect()
    }

    pub(crate) fn size(&self) -> u64 {
        self.on_top(Layer::size)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.layers.read().iter().all(|layer| layer.is_empty())
    }

    pub(crate) fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.on_top(|top| top.write(offset, data))
    }

    pub(crate) fn zero(&self, range: Range<u64>) {
        self.on_top(|top| top.zero(range));
    }

    pub(crate) fn set_len(&self, size: u64) {
        let _resizing = self.resizing.lock();
        self.on_top(|top| top.set_len(size));
    }

    pub(crate) fn flush(&self) -> io::Result<()> {
        self.layers().iter().try_for_each(|layer| layer.flush())
    }

    /// Gathers all changes so far in the bottom layer, which then stays as it is. `save` durably
    /// records the numbers of the layers. The caller runs one commit at a time.
    pub(crate) fn freeze(&self, mut save: impl FnMut(Vec<u64>) -> io::Result<()>) -> io::Result<Arc<Layer>> {
        let frozen = self.layers();
        let (bottom, last) = (&frozen[0], &frozen[frozen.len() - 1]);
        let resizing = self.resizing.lock();
        // The new layer records the size, so what led to that size must be durable first.
        self.flush()?;
        let top = Arc::new(Layer::create(&self.folder, last.number + 1, last.size())?);
        let saved = save([self.numbers(), vec![top.number]].concat());
        if saved.as_ref().is_err_and(crate::disk::is_unsettled) {
            // The record may or may not name the new layer, so neither choice of top is safe.
            last.poison();
        }
        saved?;
        self.layers.write().push(top.clone());
        drop(resizing);

        self.flush()?;
        if frozen.len() > 1 {
            frozen[1..].iter().try_for_each(|upper| bottom.absorb(upper))?;
            save(vec![bottom.number, top.number])?;
            *self.layers.write() = vec![bottom.clone(), top];
            self.remove_unused();
        }
        Ok(bottom.clone())
    }

    /// Drops the bottom layer, which the state no longer names.
    pub(crate) fn drop_published(&self) {
        self.layers.write().remove(0);
        self.remove_unused();
    }

    /// Readers that still use such a file keep it open.
    fn remove_unused(&self) {
        let numbers = self.numbers();
        for entry in self.folder.read_dir().into_iter().flatten().flatten() {
            let name = entry.file_name();
            let number =
                name.to_str().and_then(|name| name.strip_prefix("layer-")?.split('.').next()?.parse().ok());
            if number.is_some_and(|number| !numbers.contains(&number)) {
                _ = std::fs::remove_file(entry.path());
            }
        }
    }
}

/// Divides `range`, in order, by where its bytes are when `layers` lie on the base.
pub(crate) fn sources(layers: &[Arc<Layer>], range: Range<u64>) -> Vec<(Range<u64>, Source)> {
    if range.is_empty() {
        return Vec::new();
    }
    let mut owners = RangeMap::from_iter([(range.clone(), None)]);
    for (index, layer) in layers.iter().enumerate() {
        owners.extend(layer.held(&range).into_iter().map(|(held, content)| (held, Some((index, content)))));
    }
    let source = |owner: Option<(usize, Content)>| match owner {
        Some((index, Content::Data)) => Source::Layer(layers[index].clone()),
        Some((_, Content::Zeros)) => Source::Zeros,
        None => Source::Base,
    };
    owners.into_iter().map(|(range, owner)| (range, source(owner))).collect()
}
