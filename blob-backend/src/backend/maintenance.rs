//! Runs collection and scrub, on request and in the background.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use blobferry_dsi::{Collected, Result, ScrubReport};
use bytes::Bytes;
use futures::stream::BoxStream;
use tokio::task::spawn_blocking;

use crate::{
    engine::{
        lifecycle::{BlobStore, backup},
        reclaim::CollectMode,
    },
    namespace::{place, upkeep},
};

/// The pause between a deletion and its collection, so that several deletions are collected together.
pub(super) const COLLECT_DELAY: Duration = Duration::from_millis(500);

/// Runs the long maintenance jobs. The caller must have checked the user's rights.
pub(crate) struct Maintenance(pub(super) Arc<BlobStore>);

impl Maintenance {
    pub(crate) async fn collect(self) -> Result<Collected> {
        self.collect_with(CollectMode::Thorough, true).await
    }

    pub(crate) async fn scrub(self) -> Result<ScrubReport> {
        spawn_blocking(move || self.0.scrubber.scrub(place::name_of)).await?
    }

    /// Collects soon after a deletion, and applies expiry and retention once in each `interval`.
    pub(super) async fn run_forever(self, interval: Duration) {
        let mut next_expiry = Instant::now();
        loop {
            let expire = Instant::now() >= next_expiry;
            if let Err(error) = self.collect_with(CollectMode::Routine, expire).await {
                tracing::warn!(%error, "collection stopped early");
            }
            if expire {
                next_expiry = Instant::now() + interval;
            }
            if tokio::time::timeout_at(next_expiry.into(), self.0.garbage.notified()).await.is_ok() {
                tokio::time::sleep(COLLECT_DELAY).await;
            }
        }
    }

    pub(super) async fn collect_with(&self, mode: CollectMode, expire: bool) -> Result<Collected> {
        let store = self.0.clone();
        spawn_blocking(move || {
            let report = store.collector.collect(mode, |report| {
                if expire {
                    upkeep::expire(&store.transactions, &store.clock, store.config.keep_deleted, report)
                } else {
                    Ok(())
                }
            })?;
            let Collected { versions_expired, files_purged, .. } = report;
            if versions_expired + files_purged > 0 {
                tracing::info!(versions_expired, files_purged, "removed what had expired");
            }
            upkeep::forget_obsolete(&store.catalog).map(|()| report)
        })
        .await?
    }

    pub(crate) fn backup(&self) -> BoxStream<'static, Result<Bytes>> {
        backup::backup(self.0.journal.shipper.clone(), self.0.background.clone())
    }
}
