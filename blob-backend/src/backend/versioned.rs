//! Implements the operations on a file's versions, policy and shares for a user.

use std::ops::Range;

use async_trait::async_trait;
use blobferry_dsi::{
    FileStatus, Metadata, Placement, Policy, Result, Share, StorePath, Terms, VersionInfo, Versioned,
    WriteMode, layout::Access,
};

use super::user_storage::UserStorage;
use crate::{
    engine::blobs::{queries, versions},
    namespace::{history, policy, purge, resolve, shares, write},
};

#[async_trait]
impl Versioned for UserStorage {
    async fn status(&self, history: &StorePath) -> Result<FileStatus> {
        self.query(history, history::status).await
    }

    async fn versions(&self, history: &StorePath, after: u64, limit: usize) -> Result<Vec<VersionInfo>> {
        self.query(history, move |namespace, view, path| {
            versions::describe_page(view, history::history(namespace, view, path)?.blob, after, limit)
        })
        .await
    }

    async fn watch(&self, history: &StorePath, after: u64, limit: usize) -> Result<Vec<VersionInfo>> {
        let (namespace, path) = (self.namespace.clone(), history.clone());
        queries::watch(
            &self.store.catalog,
            move |view| Ok(history::history(&namespace, view, &path)?.blob),
            after,
            limit,
        )
        .await
    }

    async fn clone_file(&self, source: &StorePath, to: &StorePath, terms: Terms) -> Result<Metadata> {
        let source = source.clone();
        self.add(to, move |namespace, txn, to| write::clone_file(namespace, txn, &source, to, &terms)).await
    }

    async fn merge(
        &self,
        source: &StorePath,
        range: Range<u64>,
        to: &StorePath,
        offset: Option<u64>,
        terms: Terms,
    ) -> Result<Metadata> {
        let (part, mode) = ((source.clone(), range), offset.map_or(WriteMode::Append, WriteMode::Patch));
        let ((published, metadata), chunk_size) = self
            .add(to, move |namespace, txn, to| write::merge(namespace, txn, &part, to, mode, &terms))
            .await?;
        self.store.publisher.defragmenter.defragment_after(&published, chunk_size).await;
        Ok(metadata)
    }

    async fn rollback(&self, history: &StorePath, number: u64, terms: Terms) -> Result<Metadata> {
        self.add(history, move |namespace, txn, path| write::rollback(namespace, txn, path, number, &terms))
            .await
    }

    async fn diff(&self, a: &StorePath, b: &StorePath, start: u64, limit: usize) -> Result<Vec<Range<u64>>> {
        let b = b.clone();
        self.query(a, move |namespace, view, a| {
            queries::diff(
                view,
                &resolve::readable(namespace, view, a)?.0,
                &resolve::readable(namespace, view, &b)?.0,
                start,
                limit,
            )
        })
        .await
    }

    async fn locate(&self, source: &StorePath, range: Range<u64>, limit: usize) -> Result<Vec<Placement>> {
        let store = self.store.clone();
        self.query(source, move |namespace, view, path| {
            queries::placements(
                &store.providers,
                view,
                &resolve::readable(namespace, view, path)?.0,
                range,
                limit,
            )
        })
        .await
    }

    async fn delete_version(&self, history: &StorePath, number: u64) -> Result<()> {
        let (namespace, path) = (self.namespace.clone(), history.clone());
        self.store
            .transactions
            .delete(move |txn| history::delete_version(&namespace, txn, &path, number))
            .await
    }

    async fn prune(&self, history: &StorePath, before: u64) -> Result<u64> {
        let (namespace, path) = (self.namespace.clone(), history.clone());
        self.store
            .transactions
            .delete_in_batches(move |txn| history::prune(&namespace, txn, &path, before))
            .await
    }

    async fn purge(&self, path: &StorePath) -> Result<u64> {
        let (namespace, file) = (self.namespace.clone(), path.clone());
        let Some(folder) =
            self.store.transactions.delete(move |txn| purge::purge_if_file(&namespace, txn, &file)).await?
        else {
            return Ok(1);
        };
        let (namespace, path) = (self.namespace.clone(), path.clone());
        self.run_to_completion(move |transactions| {
            purge::purge_folder(&namespace, transactions, &path, folder)
        })
        .await
    }

    async fn policy(&self, path: &StorePath) -> Result<(Policy, Policy)> {
        self.query(path, policy::policy).await
    }

    async fn set_policy(&self, path: &StorePath, policy: Policy) -> Result<()> {
        let set =
            self.change(path, move |namespace, txn, path| policy::set_policy(namespace, txn, path, policy));
        self.propagate(set.await?).await
    }

    async fn share(&self, path: &StorePath, user: &str, access: Option<Access>) -> Result<()> {
        let user = user.to_owned();
        let purged = if access.is_none() { self.query(path, shares::purged_at).await? } else { Vec::new() };
        let change = self.change(path, move |namespace, txn, path| match access {
            Some(access) => shares::share(namespace, txn, path, &user, access),
            None => shares::unshare(namespace, txn, path, &user, &purged),
        });
        self.store.transactions.await_journal(change).await
    }

    async fn shares(&self, limit: usize) -> Result<Vec<Share>> {
        self.query(&self.home, move |namespace, view, _| shares::shares(namespace, view, limit)).await
    }
}
