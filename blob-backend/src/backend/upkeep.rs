//! The upkeep of the store: on request, and in the background.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use async_trait::async_trait;
use blobferry_dsi::{
    Collected, Error, ErrorKind, ProviderInfo, Quota, Result, ScrubReport, StorePath, Upkeep, Usage,
    VersionList,
};
use bytes::Bytes;
use futures::stream::BoxStream;
use tokio::task::spawn_blocking;

use super::storage::UserStorage;
use crate::{
    engine::{Core, reclaim::Effort},
    namespace::{place, upkeep},
};

/// New garbage is collected after this pause, in which more can gather.
const COLLECT_DELAY: Duration = Duration::from_millis(500);

const DRAIN_ROUNDS: usize = 20;

/// The long jobs, with no check of rights.
pub(crate) struct Maintenance(pub(super) Arc<Core>);

impl Maintenance {
    pub(crate) async fn collect(self) -> Result<Collected> {
        self.collect_with(Effort::Thorough, true).await
    }

    pub(crate) async fn scrub(self) -> Result<ScrubReport> {
        spawn_blocking(move || self.0.scrub(place::name_of)).await?
    }

    /// Collects soon after a deletion, and applies expiry and retention once in each `interval`.
    pub(super) async fn run_forever(self, interval: Duration) {
        let mut next_expiry = Instant::now();
        loop {
            let expire = Instant::now() >= next_expiry;
            if let Err(error) = self.collect_with(Effort::Routine, expire).await {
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

    async fn collect_with(&self, effort: Effort, expire: bool) -> Result<Collected> {
        let core = self.0.clone();
        spawn_blocking(move || {
            let report =
                core.collect(effort, |report| if expire { upkeep::expire(&core, report) } else { Ok(()) })?;
            let Collected { versions_expired, files_purged, .. } = report;
            if versions_expired + files_purged > 0 {
                tracing::info!(versions_expired, files_purged, "removed what had expired");
            }
            upkeep::forget_spent(&core).map(|()| report)
        })
        .await?
    }
}

impl UserStorage {
    fn maintenance(&self) -> Result<Maintenance> {
        self.namespace.require_admin().map(|()| Maintenance(self.core.clone()))
    }
}

#[async_trait]
impl Upkeep for UserStorage {
    async fn usage(&self, path: &StorePath) -> Result<Usage> {
        let (namespace, path) = (self.namespace.clone(), path.clone());
        self.core.catalog.read_rolling(move |view| namespace.usage(view, &path)).await
    }

    async fn quota(&self, user: &str) -> Result<Quota> {
        let user = user.to_owned();
        self.query(&self.home, move |namespace, view, _| namespace.quota(view, &user)).await
    }

    async fn set_quota(&self, user: &str, limit: Option<u64>) -> Result<()> {
        let user = user.to_owned();
        self.change(&self.home, move |namespace, txn, _| namespace.set_quota(txn, &user, limit)).await
    }

    async fn revert(&self, author: &str, since: SystemTime, dry_run: bool) -> Result<VersionList> {
        let (core, author) = (self.maintenance()?.0, author.to_owned());
        spawn_blocking(move || upkeep::revert(&core, &author, since, dry_run)).await?
    }

    async fn collect(&self) -> Result<Collected> {
        self.maintenance()?.collect().await
    }

    async fn remove_unknown(&self) -> Result<Collected> {
        self.maintenance()?.collect_with(Effort::RemoveUnknown, true).await
    }

    async fn scrub(&self) -> Result<ScrubReport> {
        self.maintenance()?.scrub().await
    }

    async fn providers(&self) -> Result<Vec<ProviderInfo>> {
        let core = self.maintenance()?.0;
        spawn_blocking(move || core.describe_providers()).await?
    }

    async fn add_provider(&self, location: &str) -> Result<()> {
        let (core, location) = (self.maintenance()?.0, location.to_owned());
        spawn_blocking(move || core.add_provider(&location)).await?
    }

    async fn drain_provider(&self, provider: &str) -> Result<()> {
        let (core, provider) = (self.maintenance()?.0, provider.to_owned());
        spawn_blocking(move || {
            let id = core.drain_provider(&provider)?;
            // Packs that uploads had in flight can move only in a later round.
            for _ in 0..DRAIN_ROUNDS {
                core.collect(Effort::Thorough, |_| Ok(()))?;
                if core.providers.members().iter().all(|member| member.id != id) {
                    return Ok(());
                }
                std::thread::sleep(COLLECT_DELAY);
            }
            let why = "the provider still holds packs that are being written or cannot be read; collection goes on with it";
            Err(Error::new(ErrorKind::Unavailable, why))
        })
        .await?
    }

    async fn backup(&self) -> Result<BoxStream<'static, Result<Bytes>>> {
        Ok(self.maintenance()?.0.backup())
    }
}
