//! The guard around the calls on the store as a whole.

use std::time::SystemTime;

use async_trait::async_trait;
use blobferry_dsi::{
    Collected, ProviderInfo, Quota, Result, ScrubReport, StorePath, Upkeep, Usage, VersionList, records::Time,
};
use bytes::Bytes;
use futures::stream::BoxStream;

use super::guard::{GuardedStorage, offered, require_possible_user};
use crate::Action::Read;

/// Stands in for a user's name in the calls on the quota of that folder.
const PUBLIC_ACCOUNT: &str = "/public";

#[async_trait]
impl Upkeep for GuardedStorage {
    async fn usage(&self, path: &StorePath) -> Result<Usage> {
        let call = offered(self.inner.upkeep())?.usage(path);
        let mut usage = self.calls.run_unlimited("usage", self.check(Read, path), call).await?;
        // The backend knows the user's role, but not the scope.
        usage.store = usage.store.filter(|_| self.check_admin().is_ok());
        Ok(usage)
    }

    /// A quota names unfinished uploads anywhere in a home, so it needs a scope that reads everywhere.
    async fn quota(&self, user: &str) -> Result<Quota> {
        let caller = &self.principal.user;
        let is_open_to_caller = [caller.name(), PUBLIC_ACCOUNT].contains(&user) && !caller.is_anonymous();
        let allowed =
            if is_open_to_caller { self.check(Read, &StorePath::root()) } else { self.check_admin() };
        self.calls.run("quota", allowed, offered(self.inner.upkeep())?.quota(user)).await
    }

    async fn set_quota(&self, user: &str, limit: Option<u64>) -> Result<()> {
        // A limit that an earlier release set for an impossible name can still be taken away.
        let is_valid =
            if limit.is_none() || user == PUBLIC_ACCOUNT { Ok(()) } else { require_possible_user(user) };
        let call = offered(self.inner.upkeep())?.set_quota(user, limit);
        let outcome = self.calls.run("set_quota", is_valid.and(self.check_admin()), call).await;
        self.calls.audit(outcome, format_args!("set the quota of {user} to {limit:?}"))
    }

    async fn revert(&self, author: &str, since: SystemTime, dry_run: bool) -> Result<VersionList> {
        let call = offered(self.inner.upkeep())?.revert(author, since, dry_run);
        let outcome = self.calls.run_unlimited("revert", self.check_admin(), call).await;
        self.calls.audit(outcome, format_args!("revert {author} since {}, dry run: {dry_run}", Time(since)))
    }

    async fn collect(&self) -> Result<Collected> {
        let call = offered(self.inner.upkeep())?.collect();
        self.calls.audit(self.calls.run_unlimited("collect", self.check_admin(), call).await, "collect")
    }

    async fn remove_unknown(&self) -> Result<Collected> {
        let call = offered(self.inner.upkeep())?.remove_unknown();
        let outcome = self.calls.run_unlimited("collect", self.check_admin(), call).await;
        self.calls.audit(outcome, "collect, and remove unknown packs")
    }

    async fn scrub(&self) -> Result<ScrubReport> {
        let outcome =
            self.calls.run_unlimited("scrub", self.check_admin(), offered(self.inner.upkeep())?.scrub());
        let report = self.calls.audit(outcome.await, "scrub")?;
        if !report.is_clean() {
            tracing::error!(
                faults = report.fault_count,
                versions = report.damaged.count,
                "a scrub found damage"
            );
        }
        Ok(report)
    }

    async fn providers(&self) -> Result<Vec<ProviderInfo>> {
        self.calls
            .run_unlimited("providers", self.check_admin(), offered(self.inner.upkeep())?.providers())
            .await
    }

    async fn add_provider(&self, location: &str) -> Result<()> {
        let call = offered(self.inner.upkeep())?.add_provider(location);
        let outcome = self.calls.run("add_provider", self.check_admin(), call).await;
        self.calls.audit(outcome, format_args!("add the provider {location}"))
    }

    async fn drain_provider(&self, provider: &str) -> Result<()> {
        let call = offered(self.inner.upkeep())?.drain_provider(provider);
        let outcome = self.calls.run_unlimited("drain_provider", self.check_admin(), call).await;
        self.calls.audit(outcome, format_args!("drain the provider {provider}"))
    }

    async fn backup(&self) -> Result<BoxStream<'static, Result<Bytes>>> {
        let outcome =
            self.calls.run("backup", self.check_admin(), offered(self.inner.upkeep())?.backup()).await;
        Ok(self.calls.limited_stream(self.calls.audit(outcome, "backup")?))
    }
}
