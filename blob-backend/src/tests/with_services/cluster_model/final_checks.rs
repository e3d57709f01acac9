//! What must hold once the servers have stopped: the counts, the charges and the journal.

use std::{collections::BTreeMap, time::Duration};

use blobferry_dsi::{Backend, StoreUsage};

use super::{OWNER, quota, requests::observe, tree::Node};
use crate::{
    catalog::{Order, PostgresStore, Space, Store},
    tests::fixture::Repo,
};

const USERS: [&str; 2] = [OWNER, quota::USER];

/// `repo` is the last server that runs.
pub(super) async fn check(mut repo: Repo) {
    assert_counts_hold(&repo).await;
    let mut trees = Vec::new();
    for user in USERS {
        trees.push(observe(&repo.login(user).await).await);
    }

    repo.backend.shutdown().await;
    let original = rows(&repo).await;
    repo.lose_catalog().await;
    let report = repo.recover().await.unwrap();
    assert!(report.gap.is_none() && report.missing_chunks == 0, "{report:?}");
    let recovered = rows(&repo).await;
    for key in original.keys().chain(recovered.keys()) {
        assert_eq!(recovered.get(key), original.get(key), "the journal gives another row for {key:?}");
    }

    (repo.config.upload_expiry, repo.config.keep_unindexed) = (Duration::ZERO, Duration::ZERO);
    repo.reopen().await.unwrap();
    for (user, tree) in USERS.into_iter().zip(trees) {
        assert_eq!(observe(&repo.login(user).await).await, tree);
    }
    assert_all_can_be_freed(&repo).await;
    repo.backend.shutdown().await;
}

async fn assert_counts_hold(repo: &Repo) {
    let report = repo.scrub().await;
    assert!(report.is_clean(), "{report:?}");
    for name in USERS {
        let user = repo.login(name).await;
        let quota = user.upkeep().quota(name).await.unwrap();
        let files = user.upkeep().usage(&user.0.home()).await.unwrap().charged_bytes;
        let uploads: u64 = quota.unfinished.iter().map(|(_, charged)| charged).sum();
        assert_eq!(quota.used, files + uploads, "{name}'s usage is not the sum of the charges");
    }
}

/// The rows of the journalled tables, but for the counters, which a recovery sets to its new epoch.
async fn rows(repo: &Repo) -> BTreeMap<(Space, Vec<u8>), Vec<u8>> {
    let url = repo.config.catalog.clone().unwrap();
    let read = move || {
        let store = PostgresStore::open(&url, Duration::ZERO).unwrap();
        let (view, mut rows) = (store.read().unwrap(), BTreeMap::new());
        for &space in Space::ALL.iter().filter(|space| space.is_journalled() && **space != Space::Counters) {
            let table = view.scan(space, &[], None, Order::Ascending, usize::MAX).unwrap();
            rows.extend(table.into_iter().map(|(key, value)| ((space, key), value)));
        }
        rows
    };
    tokio::task::spawn_blocking(read).await.unwrap()
}

/// Deletes all that can be reached. What is left then was an orphan, in a cycle, or counted too often.
async fn assert_all_can_be_freed(repo: &Repo) {
    for name in USERS {
        let user = repo.login(name).await;
        for (path, node) in observe(&user).await.nodes.iter().rev() {
            match node {
                Node::Folder => user.0.remove_dir(&user.path(path)).await.unwrap(),
                Node::File(_) => user.0.remove_file(&user.path(path)).await.unwrap(),
            }
        }
        user.versioned().purge(&user.0.home()).await.unwrap();
    }
    assert_eq!(repo.collect().await.unreadable, 0);

    let admin = repo.admin().await;
    for name in USERS {
        assert_eq!(admin.upkeep().quota(name).await.unwrap().used, 0, "{name} is still charged");
    }
    assert_eq!(admin.upkeep().usage(&admin.path("/")).await.unwrap().store, Some(StoreUsage::default()));
    assert_eq!(repo.packs().len(), 0);
    use Space::*;
    for space in [Chunks, Nodes, NodeRefs, Releases, Blobs, Versions, Notes, Uploads, Deleted, Trash] {
        assert_eq!(repo.rows(space).await, 0, "rows are left in {space:?}");
    }
    let top_folders = admin.names("/").await.len() + admin.names("/home").await.len();
    assert_eq!((repo.rows(Entries).await, repo.rows(Places).await), (top_folders, top_folders));
}
