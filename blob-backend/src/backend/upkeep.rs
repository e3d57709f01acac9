//! Implements usage, quotas and the administrators' operations for a user.

use std::time::SystemTime;

use async_trait::async_trait;
use blobferry_dsi::{
    Collected, Error, ErrorKind, ProviderInfo, Quota, Result, ScrubReport, StorePath, Upkeep, Usage,
    VersionList,
};
use bytes::Bytes;
use futures::stream::BoxStream;
use tokio::task::spawn_blocking;

use super::{maintenance::COLLECT_DELAY, user_storage::UserStorage};
use crate::{
    catalog::read_rolling,
    engine::reclaim::CollectMode,
    namespace::{quota, upkeep, usage},
};

const DRAIN_ROUNDS: usize = 20;

#[async_trait]
impl Upkeep for UserStorage {
    async fn usage(&self, path: &StorePath) -> Result<Usage> {
        let (namespace, path) = (self.namespace.clone(), path.clone());
        read_rolling(&self.store.catalog, move |view| usage::usage(&namespace, view, &path)).await
    }

    async fn quota(&self, user: &str) -> Result<Quota> {
        let user = user.to_owned();
        self.query(&self.home, move |namespace, view, _| quota::quota(namespace, view, &user)).await
    }

    async fn set_quota(&self, user: &str, limit: Option<u64>) -> Result<()> {
        let user = user.to_owned();
        self.change(&self.home, move |namespace, txn, _| quota::set_quota(namespace, txn, &user, limit)).await
    }

    async fn revert(&self, author: &str, since: SystemTime, dry_run: bool) -> Result<VersionList> {
        let (store, author) = (self.maintenance()?.0, author.to_owned());
        spawn_blocking(move || upkeep::revert(&store.transactions, &author, since, dry_run)).await?
    }

    async fn collect(&self) -> Result<Collected> {
        self.maintenance()?.collect().await
    }

    async fn remove_unknown(&self) -> Result<Collected> {
        self.maintenance()?.collect_with(CollectMode::RemoveUnknown, true).await
    }

    async fn scrub(&self) -> Result<ScrubReport> {
        self.maintenance()?.scrub().await
    }

    async fn providers(&self) -> Result<Vec<ProviderInfo>> {
        let store = self.maintenance()?.0;
        spawn_blocking(move || store.provider_admin.describe_providers()).await?
    }

    async fn add_provider(&self, location: &str) -> Result<()> {
        let (store, location) = (self.maintenance()?.0, location.to_owned());
        spawn_blocking(move || store.provider_admin.add_provider(&location)).await?
    }

    async fn drain_provider(&self, provider: &str) -> Result<()> {
        let (store, provider) = (self.maintenance()?.0, provider.to_owned());
        spawn_blocking(move || {
            let id = store.provider_admin.drain_provider(&provider)?;
            // Packs that uploads had in flight can move only in a later round.
            for _ in 0..DRAIN_ROUNDS {
                store.collector.collect(CollectMode::Thorough, |_| Ok(()))?;
                if store.providers.members().iter().all(|member| member.id != id) {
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
        Ok(self.maintenance()?.backup())
    }
}
