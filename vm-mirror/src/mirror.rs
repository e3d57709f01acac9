//! An image as a disk: reads, writes and block status.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use blobferry_chunker::SPAN;
use blobferry_client::{Error, ErrorKind, Result};
use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::base::{Base, ChunkSource};
use crate::disk::{At, blocking};
use crate::extents::{self, Extent};
use crate::overlay::{self, Layer, Overlay, Source};
use crate::pieces::zeros;
use crate::pin;
use crate::prefetch::{Recording, Streams, steps};
use crate::size::check_image_size;
use crate::state::{Anchor, Folder, State};

const LONGEST_READ: usize = 1 << 30;

/// One version of an image, with the local changes to it. Clones are handles to the same mirror.
///
/// Dropping the last one without [`close`](Self::close) is like a crash: what was flushed is kept.
#[derive(Clone)]
pub struct Mirror {
    pub(crate) core: Arc<Core>,
    pub(crate) _stop_on_drop: Arc<DropGuard>,
}

pub(crate) struct Core {
    pub(crate) chunk_source: Arc<ChunkSource>,
    pub(crate) base: Mutex<Arc<Base>>,
    /// `None` if the mirror is read-only.
    pub(crate) local: Option<Arc<Local>>,
    pub(crate) holder: String,
    pub(crate) streams: Mutex<Streams>,
    pub(crate) recording: Mutex<Option<Recording>>,
    /// Held for a commit, and while the pin is renewed or released.
    pub(crate) publishing: tokio::sync::Mutex<()>,
    pub(crate) stop: CancellationToken,
    pub(crate) tasks: TaskTracker,
}

pub(crate) struct Local {
    pub(crate) folder: Folder,
    pub(crate) overlay: Overlay,
    pub(crate) state: Mutex<State>,
}

impl Local {
    /// Changes the record on disk, and only then in memory. It blocks.
    pub(crate) fn update(&self, change: impl FnOnce(&mut State)) -> std::io::Result<()> {
        let mut state = self.state.lock().clone();
        change(&mut state);
        self.folder.save(&state)?;
        *self.state.lock() = state;
        Ok(())
    }
}

impl Mirror {
    /// The length in bytes.
    pub fn size(&self) -> u64 {
        self.core.local.as_ref().map_or_else(|| self.core.base().anchor.size, |local| local.overlay.size())
    }

    /// Whether it has no state folder, and so refuses changes.
    pub fn is_read_only(&self) -> bool {
        self.core.local.is_none()
    }

    /// Whether a commit would publish anything.
    pub fn has_changes(&self) -> bool {
        self.core.has_changes()
    }

    /// The compressed bytes of the chunks that it has fetched since it was opened.
    pub fn fetched_bytes(&self) -> u64 {
        self.core.chunk_source.fetched_bytes.load(Ordering::Relaxed)
    }

    fn within(&self, offset: u64, length: u64) -> Result<Range<u64>> {
        let size = self.size();
        let message = || format!("{length} bytes at {offset} do not lie in an image of {size} bytes");
        let end = offset.checked_add(length).filter(|end| *end <= size);
        Ok(offset..end.ok_or_else(|| Error::new(ErrorKind::Invalid, message()))?)
    }

    /// Reads up to 1 GiB that lie within the image.
    pub async fn read(&self, offset: u64, length: usize) -> Result<Bytes> {
        self.read_into(offset, length, || BytesMut::with_capacity(length)).await.map(BytesMut::freeze)
    }

    /// Like [`read`](Self::read), as consecutive pieces, which saves a copy.
    pub(crate) async fn read_pieces(&self, offset: u64, length: usize) -> Result<Vec<Bytes>> {
        self.read_into(offset, length, Vec::new).await
    }

    async fn read_into<P: Extend<Bytes>>(
        &self,
        offset: u64,
        length: usize,
        empty: impl Fn() -> P,
    ) -> Result<P> {
        if length > LONGEST_READ {
            return Err(Error::new(ErrorKind::Invalid, "a read is limited to 1 GiB"));
        }
        let range = self.within(offset, length as u64)?;
        self.core.read_ahead(&range);
        let read = |layers: Vec<_>, base| {
            let (range, pieces) = (range.clone(), empty());
            async move { read_through(&layers, &base, range, pieces).await }
        };
        self.core.with_view(read).await
    }

    /// Consecutive extents from `offset` on. They may cover less than `length`, but not nothing.
    /// A hole is made of whole sectors of 512 bytes, or ends the image.
    pub async fn extents(&self, offset: u64, length: u64) -> Result<Vec<Extent>> {
        let range = self.within(offset, length)?;
        let exact = self.core.with_view(|layers, base| extents::through(layers, base, range.clone())).await?;
        Ok(extents::in_sectors(offset, &exact, self.size()))
    }

    /// Writes within the image; [`set_len`](Self::set_len) makes it longer.
    pub async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        self.within(offset, data.len() as u64)?;
        self.core.with_local(move |local| local.overlay.write(offset, &data)).await
    }

    /// Makes a range a hole.
    pub async fn zero(&self, offset: u64, length: u64) -> Result<()> {
        let range = self.within(offset, length)?;
        let zero = move |local: &Local| {
            local.overlay.zero(range);
            Ok(())
        };
        self.core.with_local(zero).await
    }

    /// Cuts the image off, or extends it with zeros.
    pub async fn set_len(&self, size: u64) -> Result<()> {
        check_image_size(size)?;
        let resize = move |local: &Local| {
            local.overlay.set_len(size);
            Ok(())
        };
        self.core.with_local(resize).await
    }

    /// Makes every finished change survive a crash of the mirror or of its host.
    pub async fn flush(&self) -> Result<()> {
        if self.is_read_only() { Ok(()) } else { self.core.with_local(|local| local.overlay.flush()).await }
    }
}

impl Core {
    pub(crate) async fn release_pin(&self, anchor: &Anchor) {
        if let Err(error) = pin::release(&self.chunk_source.remote, anchor, &self.holder).await {
            tracing::warn!(%error, url = anchor.url, "cannot release a pin; it is left to expire");
        }
    }

    pub(crate) fn base(&self) -> Arc<Base> {
        self.base.lock().clone()
    }

    pub(crate) fn has_changes(&self) -> bool {
        self.local.as_ref().is_some_and(|local| {
            let is_written = !local.overlay.is_empty();
            let base = &self.base().anchor;
            is_written || base.pin.is_none() || base.size != local.overlay.size()
        })
    }

    pub(crate) fn writable(&self) -> Result<&Arc<Local>> {
        self.local.as_ref().ok_or_else(|| Error::new(ErrorKind::PermissionDenied, "the mirror is read-only"))
    }

    /// Works on the state folder, off the async threads.
    pub(crate) async fn with_local<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Local) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let local = self.writable()?.clone();
        blocking(move || local.folder.while_locked(|| work(&local)).at(&local.folder.path)).await
    }

    /// Runs `look` on the layers and the base, again if a commit took that base away meanwhile.
    async fn with_view<T, F: Future<Output = Result<T>>>(
        &self,
        look: impl Fn(Vec<Arc<Layer>>, Arc<Base>) -> F,
    ) -> Result<T> {
        loop {
            // In this order: a commit changes the base first, and its layer does no harm on the new one.
            let layers = self.local.as_ref().map_or_else(Vec::new, |local| local.overlay.layers());
            let base = self.base();
            match look(layers, base.clone()).await {
                Err(_) if !Arc::ptr_eq(&base, &self.base()) => {}
                outcome => return outcome,
            }
        }
    }

    fn read_ahead(&self, read: &Range<u64>) {
        if let Some(recording) = &mut *self.recording.lock() {
            recording.note(read.clone());
        }
        let fetched_bytes = self.chunk_source.fetched_bytes.load(Ordering::Relaxed);
        let ahead = self.streams.lock().follow(read.clone(), fetched_bytes);
        // A failure shows when the range is read.
        if let Some(range) = ahead.fetch {
            self.spawn(self.base().prefetch(self.unchanged_parts(range)));
        }
        if let Some(range) = ahead.load {
            self.spawn(self.base().preload(self.unchanged_parts(range)));
        }
    }

    /// The parts of `range` that are read from the base.
    fn unchanged_parts(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let layers = self.local.as_ref().map_or_else(Vec::new, |local| local.overlay.layers());
        let parts = overlay::sources(&layers, range).into_iter();
        parts.filter(|(_, source)| matches!(source, Source::Base)).map(|(range, _)| range).collect()
    }

    /// Runs `task` until the mirror is closed.
    pub(crate) fn spawn(&self, task: impl Future<Output: Send> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }
}

/// Adds the bytes of `range`, when `layers` lie on `base`, to `pieces`.
pub(crate) async fn read_through<P: Extend<Bytes>>(
    layers: &[Arc<Layer>],
    base: &Arc<Base>,
    range: Range<u64>,
    mut pieces: P,
) -> Result<P> {
    for (index, span) in steps(range, SPAN as u64).enumerate() {
        if index > 0 {
            // Holes and chunks in memory wait for nothing, and `pieces` may copy them.
            tokio::task::yield_now().await;
        }
        let sources = overlay::sources(layers, span);
        let mut written = read_written(&sources).await?;
        for (part, source) in sources {
            match source {
                Source::Base => base.read(part, &mut pieces).await?,
                Source::Layer(_) => pieces.extend([written.split_to((part.end - part.start) as usize)]),
                Source::Zeros => pieces.extend(zeros(part.end - part.start)),
            }
        }
    }
    Ok(pieces)
}

/// The bytes of all the parts that layers hold, one after another.
async fn read_written(sources: &[(Range<u64>, Source)]) -> Result<Bytes> {
    let in_layer = |(part, source): &(Range<u64>, Source)| match source {
        Source::Layer(layer) => Some((part.clone(), layer.clone())),
        _ => None,
    };
    let parts: Vec<_> = sources.iter().filter_map(in_layer).collect();
    if parts.is_empty() {
        return Ok(Bytes::new());
    }
    blocking(move || {
        let length = |part: &Range<u64>| (part.end - part.start) as usize;
        let (mut buffer, mut filled) = (vec![0; parts.iter().map(|(part, _)| length(part)).sum()], 0);
        for (part, layer) in parts {
            layer.read(part.start, &mut buffer[filled..][..length(&part)]).at(layer.path())?;
            filled += length(&part);
        }
        Ok(buffer.into())
    })
    .await
}
