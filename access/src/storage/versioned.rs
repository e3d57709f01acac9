//! The guard around the calls on versions, policies and shares.

use std::ops::Range;

use async_trait::async_trait;
use blobferry_dsi::{
    FileStatus, Metadata, Placement, Policy, Result, Share, StorePath, Terms, VersionInfo, Versioned,
    layout::Access,
};

use super::guard::{GuardedStorage, offered, require_possible_user};
use crate::Action::{Manage, Read};

#[async_trait]
impl Versioned for GuardedStorage {
    async fn status(&self, history: &StorePath) -> Result<FileStatus> {
        self.calls
            .run("status", self.check(Read, history), offered(self.inner.versioned())?.status(history))
            .await
    }

    async fn versions(&self, history: &StorePath, after: u64, limit: usize) -> Result<Vec<VersionInfo>> {
        let call = offered(self.inner.versioned())?.versions(history, after, limit);
        self.calls.run("versions", self.check(Read, history), call).await
    }

    async fn watch(&self, history: &StorePath, after: u64, limit: usize) -> Result<Vec<VersionInfo>> {
        let call = offered(self.inner.versioned())?.watch(history, after, limit);
        self.calls.run_unlimited("watch", self.check(Read, history), call).await
    }

    async fn clone_file(&self, source: &StorePath, to: &StorePath, terms: Terms) -> Result<Metadata> {
        let allowed = self.check(Read, source).and(self.check_publish(to, &terms));
        let call = offered(self.inner.versioned())?.clone_file(source, to, terms);
        let outcome = self.calls.run("clone", allowed, call).await;
        self.calls.audit(outcome, format_args!("clone {source} to {to}"))
    }

    async fn merge(
        &self,
        source: &StorePath,
        range: Range<u64>,
        to: &StorePath,
        offset: Option<u64>,
        terms: Terms,
    ) -> Result<Metadata> {
        let allowed = self.check(Read, source).and(self.check_publish(to, &terms));
        let call = offered(self.inner.versioned())?.merge(source, range, to, offset, terms);
        let outcome = self.calls.run("merge", allowed, call).await;
        self.calls.audit(outcome, format_args!("merge {source} into {to}"))
    }

    async fn rollback(&self, history: &StorePath, number: u64, terms: Terms) -> Result<Metadata> {
        let allowed = self.check(Read, history).and(self.check_publish(history, &terms));
        let call = offered(self.inner.versioned())?.rollback(history, number, terms);
        let outcome = self.calls.run("rollback", allowed, call).await;
        self.calls.audit(outcome, format_args!("rollback {history} to version {number}"))
    }

    async fn diff(&self, a: &StorePath, b: &StorePath, start: u64, limit: usize) -> Result<Vec<Range<u64>>> {
        let call = offered(self.inner.versioned())?.diff(a, b, start, limit);
        self.calls.run("diff", self.check(Read, a).and(self.check(Read, b)), call).await
    }

    async fn locate(&self, source: &StorePath, range: Range<u64>, limit: usize) -> Result<Vec<Placement>> {
        let call = offered(self.inner.versioned())?.locate(source, range, limit);
        self.calls.run("locate", self.check(Read, source), call).await
    }

    async fn delete_version(&self, history: &StorePath, number: u64) -> Result<()> {
        let call = offered(self.inner.versioned())?.delete_version(history, number);
        let outcome = self.calls.run("delete_version", self.check(Manage, history), call).await;
        self.calls.audit(outcome, format_args!("delete version {number} of {history}"))
    }

    async fn prune(&self, history: &StorePath, before: u64) -> Result<u64> {
        let call = offered(self.inner.versioned())?.prune(history, before);
        let outcome = self.calls.run_unlimited("prune", self.check(Manage, history), call).await;
        self.calls.audit(outcome, format_args!("prune {history} before version {before}"))
    }

    async fn purge(&self, path: &StorePath) -> Result<u64> {
        let call = offered(self.inner.versioned())?.purge(path);
        let outcome = self.calls.run_unlimited("purge", self.check(Manage, path), call).await;
        self.calls.audit(outcome, format_args!("purge {path}"))
    }

    async fn policy(&self, path: &StorePath) -> Result<(Policy, Policy)> {
        self.calls.run("policy", self.check(Read, path), offered(self.inner.versioned())?.policy(path)).await
    }

    async fn set_policy(&self, path: &StorePath, policy: Policy) -> Result<()> {
        let call = offered(self.inner.versioned())?.set_policy(path, policy);
        let outcome = self.calls.run("set_policy", self.check(Manage, path), call).await;
        self.calls.audit(outcome, format_args!("set the policy of {path} to {policy:?}"))
    }

    async fn share(&self, path: &StorePath, user: &str, access: Option<Access>) -> Result<()> {
        // A share that an earlier release gave to an impossible name can still be ended.
        let allowed = access.map_or(Ok(()), |_| require_possible_user(user)).and(self.check(Manage, path));
        let call = offered(self.inner.versioned())?.share(path, user, access);
        let outcome = self.calls.run("share", allowed, call).await;
        self.calls.audit(outcome, format_args!("set the share of {path} for {user} to {access:?}"))
    }

    /// The list names paths anywhere in the store, so it needs a scope that reads everywhere.
    async fn shares(&self, limit: usize) -> Result<Vec<Share>> {
        let call = offered(self.inner.versioned())?.shares(limit);
        self.calls.run("shares", self.check(Read, &StorePath::root()), call).await
    }
}
