//! Moving an embedded repository onto PostgreSQL.

use std::{fs, time::Duration};

use blobferry_dsi::Backend;

use crate::tests::{
    fixture::{MIB, Repo, noise},
    services::{new_catalog, new_prefix},
};
use crate::{BlobBackend, Config, RecoverOptions};

/// A stopped embedded store with one file, and the settings that it is to move to.
async fn stopped_store() -> (Repo, Config) {
    let repo = Repo::embedded(|_| {}).await;
    repo.login("alice").await.put("f", &noise(1, MIB)).await;
    repo.backend.shutdown().await;
    let target =
        Config { catalog: Some(new_catalog()), providers: vec![new_prefix()], ..repo.config.clone() };
    (repo, target)
}

async fn refusal(target: &Config) -> String {
    BlobBackend::migrate(target.clone()).await.unwrap_err().to_string()
}

#[tokio::test]
async fn migration_moves_the_history_and_leaves_the_source_intact() {
    let mut repo = Repo::with(|config| config.server_timeout = Duration::from_secs(5)).await;
    let user = repo.login("alice").await;
    for seed in 1..=3 {
        user.put("f", &noise(seed, 2 * MIB)).await;
    }
    let (mut target, old_packs) = (repo.config.clone(), repo.packs());
    (target.catalog, target.providers) = (Some(new_catalog()), vec![new_prefix()]);
    assert!(BlobBackend::migrate(target.clone()).await.unwrap_err().to_string().contains("in use"));
    repo.backend.shutdown().await;

    // A pack that is away stops the move halfway.
    let aside = repo.config.dir.join("aside");
    fs::rename(&old_packs[1], &aside).unwrap();
    assert!(!BlobBackend::migrate(target.clone()).await.unwrap().is_clean());
    fs::rename(&aside, &old_packs[1]).unwrap();
    let report = BlobBackend::migrate(target.clone()).await.unwrap();
    assert!(report.is_clean() && report.bytes == 6 << 20, "{report:?}");
    assert_eq!(repo.packs(), old_packs);
    assert!(repo.reopen().await.unwrap_err().to_string().contains("has moved"));

    fs::remove_dir_all(repo.config.dir.join("packs")).unwrap();
    repo.config = target;
    repo.reopen().await.unwrap();
    for number in 1..=3 {
        repo.login("alice")
            .await
            .assert_holds(&format!(".versions/f/{number}"), &noise(number, 2 * MIB))
            .await;
    }
}

#[tokio::test]
async fn migration_to_a_second_target_is_refused_until_the_marker_is_deleted() {
    let (mut repo, target) = stopped_store().await;
    let marker = repo.config.dir.join("MOVED");
    assert!(BlobBackend::migrate(target.clone()).await.unwrap().is_clean());
    assert!(fs::read_to_string(&marker).unwrap().contains("delete this file"));
    let other = Config { catalog: Some(new_catalog()), providers: vec![new_prefix()], ..target.clone() };
    assert!(refusal(&other).await.contains("has moved to another catalog"));
    let recovery = BlobBackend::recover(repo.config.clone(), RecoverOptions::default()).await;
    assert!(recovery.unwrap_err().to_string().contains("has moved"));

    fs::remove_file(&marker).unwrap();
    repo.reopen().await.unwrap();
    let user = repo.login("alice").await;
    user.assert_holds("f", &noise(1, MIB)).await;
    user.put("later", &noise(2, 100)).await;
    repo.backend.shutdown().await;
    assert!(refusal(&target).await.contains("holds a repository already"));
    assert!(!marker.exists());
}

#[tokio::test]
async fn a_migration_interrupted_just_after_its_marker_can_be_run_again() {
    let (mut repo, target) = stopped_store().await;
    // The label cannot be written, which is the first step after the marker.
    let unusable = Config { providers: vec!["/proc/none".to_owned()], ..target.clone() };
    assert!(refusal(&unusable).await.contains("cannot label"));
    assert!(repo.reopen().await.unwrap_err().to_string().contains("has moved"));
    repo.config = target.clone();
    assert!(repo.reopen().await.unwrap_err().to_string().contains("`blobferry migrate` has not finished"));
    assert!(BlobBackend::migrate(target).await.unwrap().is_clean());
    repo.reopen().await.unwrap();
    repo.login("alice").await.assert_holds("f", &noise(1, MIB)).await;
}

#[tokio::test]
async fn a_migration_that_keeps_its_provider_cannot_be_undone() {
    let (mut repo, mut target) = stopped_store().await;
    let marker = repo.config.dir.join("MOVED");
    target.providers = vec![repo.config.dir.join("packs").to_str().unwrap().to_owned()];
    assert!(BlobBackend::migrate(target).await.unwrap().is_clean());
    assert!(fs::read_to_string(&marker).unwrap().contains("must never be used again"));
    fs::remove_file(&marker).unwrap();
    assert!(repo.reopen().await.unwrap_err().to_string().contains("belong to another database"));
}

#[tokio::test]
async fn migration_refuses_a_catalog_that_is_older_than_its_providers() {
    let (mut repo, target) = stopped_store().await;
    let older = repo.save_catalog();
    repo.reopen().await.unwrap();
    repo.login("alice").await.put("later", &noise(2, 100)).await;
    repo.backend.shutdown().await;
    repo.put_catalog_back(&older);
    assert!(refusal(&target).await.contains("older than its providers"));
}
