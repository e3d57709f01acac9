//! Keeps one version open, and reads its bytes.

use std::{
    ops::Range,
    sync::{Arc, LazyLock},
    time::Duration,
};

use blobferry_dsi::{Error, ErrorKind, Result};
use bytes::Bytes;
use futures::FutureExt;
use tokio::sync::Semaphore;

use super::{extent_data, readers::Readers};
use crate::{
    catalog::View,
    engine::{
        blobs::{Version, leases::LEASES, versions},
        packs::CheckedPacks,
        tree::{Extent, Forest, NodeCache, Pin, shape::SPAN},
    },
};

/// The most bytes in one read.
const MAX_READ: u64 = 64 << 20;
/// So many extents are read at a time to find the ranges that hold data.
const EXTENT_PAGE: usize = 4096;
const OPEN_ATTEMPTS: usize = 8;
/// A read that takes longer than this is waiting for a provider, and gives up its worker.
const SLOW_READ: Duration = Duration::from_millis(250);
/// Limits the slow reads that have given up their worker. Each still has one of the runtime's 512 blocking
/// threads.
static SLOW_READS: Semaphore = Semaphore::const_new(256);

static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; 1 << 20].into());

/// A version that stays readable while this is held, even if it is deleted.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) readers: Arc<Readers>,
    pub(crate) version: Version,
    nodes: NodeCache,
    pub(super) checked_packs: Arc<CheckedPacks>,
    _pin: Arc<Pin>,
}

impl Snapshot {
    /// Opens the version that `find` returns, and passes on the other result of `find`.
    pub(crate) async fn open<T: Send + 'static>(
        readers: Arc<Readers>,
        find: impl Fn(&dyn View) -> Result<(Version, T)> + Send + 'static,
    ) -> Result<(Self, T)> {
        tokio::task::spawn_blocking(move || {
            for _ in 0..OPEN_ATTEMPTS {
                let (version, found) = readers.catalog.read_blocking(&find)?;
                let pin = readers.pins.pin(version.record.tree);
                if readers.catalog.read_blocking(|view| is_held(view, &version))? {
                    return Ok((
                        Self {
                            readers,
                            version,
                            nodes: NodeCache::default(),
                            checked_packs: Arc::default(),
                            _pin: Arc::new(pin),
                        },
                        found,
                    ));
                }
            }
            Err(Error::new(ErrorKind::Unavailable, "each version was deleted as it was opened; try again"))
        })
        .await?
    }

    /// The bytes of `range`, cut off at the end of the version, as consecutive pieces.
    pub(crate) async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>> {
        let range = self.clip(range);
        if range.end - range.start > MAX_READ {
            return Err(Error::new(ErrorKind::Invalid, format!("one read is limited to {MAX_READ} bytes")));
        }
        self.fetch(move |snapshot| snapshot.read_blocking(range)).await
    }

    /// Runs `read`, which may wait for a provider, on one of the workers that all readers share. If it
    /// takes long, it goes on beside them, so that a slow provider holds up only its own readers.
    pub(super) async fn fetch<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let worker = self.readers.workers.reserve().await?;
        let snapshot = self.clone();
        // The read runs in a task, so that it keeps its worker even if the caller stops waiting.
        let task = tokio::spawn(async move {
            let mut reading = tokio::task::spawn_blocking(move || read(&snapshot));
            let _place = tokio::select! {
                outcome = &mut reading => return outcome?,
                place = tokio::time::sleep(SLOW_READ).then(|()| SLOW_READS.acquire()) => place,
            };
            drop(worker);
            reading.await?
        });
        task.await?
    }

    /// The best size of one read: a whole span where reads cost round trips, or else what fits the CPU's
    /// cache.
    pub(crate) fn read_size(&self) -> u64 {
        if self.readers.catalog.is_shared() || self.readers.providers.any_is_remote() {
            SPAN
        } else {
            SPAN / 4
        }
    }

    /// The first `limit` parts of `range` that are not holes.
    pub(crate) async fn data_ranges(&self, range: Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
        let (snapshot, mut rest) = (self.clone(), self.clip(range));
        self.readers
            .workers
            .run(move || {
                let mut ranges: Vec<Range<u64>> = Vec::new();
                // Only the start of one more range shows that the last wanted one is complete.
                while ranges.len() <= limit {
                    let extents = snapshot.extents(rest.clone(), EXTENT_PAGE)?;
                    let Some(last) = extents.last() else { break };
                    rest.start = last.range().end;
                    for extent in extents {
                        match ranges.last_mut() {
                            Some(open) if open.end == extent.start => open.end = extent.range().end,
                            _ => ranges.push(extent.range()),
                        }
                    }
                }
                ranges.truncate(limit);
                Ok(ranges)
            })
            .await
    }

    pub(super) fn clip(&self, range: Range<u64>) -> Range<u64> {
        let end = range.end.min(self.version.record.size);
        range.start.min(end)..end
    }

    /// Returns the first `limit` extents in `range`. Blocks.
    pub(crate) fn extents(&self, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        self.readers.catalog.read_blocking(|view| {
            Forest::with_cache(view, self.nodes.clone()).extents(self.version.record.tree, range, limit)
        })
    }

    fn read_blocking(&self, range: Range<u64>) -> Result<Vec<Bytes>> {
        let extents = self.extents(range.clone(), usize::MAX)?;
        let data = extent_data::fetch_each(&self.readers.packs, &extents, extent_data::bytes_in)?;
        let mut pieces = Vec::with_capacity(extents.len() + 1);
        let mut position = range.start;
        for (extent, data) in extents.iter().zip(data) {
            pieces.extend(zeros(position..extent.start));
            pieces.push(data);
            position = extent.range().end;
        }
        pieces.extend(zeros(position..range.end));
        Ok(pieces)
    }
}

/// Whether a version or a lease holds the tree of `version`.
fn is_held(view: &dyn View, version: &Version) -> Result<bool> {
    let (key, tree) = ((version.blob, version.number), version.record.tree);
    Ok(versions::get(view, key.0, key.1)?.is_some_and(|now| now.record.tree == tree)
        || LEASES.page(view, &key, None, usize::MAX)?.iter().any(|(_, leases)| leases.version.tree == tree))
}

fn zeros(range: Range<u64>) -> impl Iterator<Item = Bytes> {
    let end = range.end;
    range.step_by(ZEROS.len()).map(move |start| ZEROS.slice(..ZEROS.len().min((end - start) as usize)))
}
