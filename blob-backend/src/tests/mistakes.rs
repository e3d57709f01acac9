//! Catalogs that are older than their providers, or lost.

use std::fs;

use blobferry_dsi::Backend;

use super::fixture::{MIB, Repo, noise};

/// An embedded catalog and its own folder, whatever the other tests run on.
async fn embedded() -> Repo {
    Repo::with(|config| (config.catalog, config.providers) = (None, Vec::new())).await
}

#[tokio::test]
async fn an_older_catalog_removes_no_newer_pack() {
    let mut repo = embedded().await;
    let [catalog, older, newer] = ["catalog.redb", "older", "newer"].map(|name| repo.config.dir.join(name));
    let user = repo.login("alice").await;
    user.put("f", &noise(1, MIB)).await;
    fs::copy(&catalog, &older).unwrap();
    user.put("g", &noise(2, MIB)).await;
    repo.backend.shutdown().await;
    let packs = repo.packs();

    fs::rename(&catalog, &newer).unwrap();
    fs::rename(&older, &catalog).unwrap();
    repo.reopen().await.unwrap();
    repo.collect().await;
    assert_eq!(repo.packs(), packs);
    repo.backend.shutdown().await;
    fs::rename(&newer, &catalog).unwrap();
    repo.reopen().await.unwrap();
    repo.login("alice").await.assert_holds("g", &noise(2, MIB)).await;
}

#[tokio::test]
async fn an_unknown_pack_is_reported_and_removed_only_on_request() {
    let repo = embedded().await;
    let admin = repo.admin().await;
    admin.put("f", &noise(1, 5000)).await;
    let path = repo.packs().remove(0);
    let pack = fs::read(&path).unwrap();
    admin.versioned().purge(&admin.path("f")).await.unwrap();
    repo.collect().await;
    fs::write(&path, &pack).unwrap();

    let report = repo.collect().await;
    assert_eq!((report.unknown_packs, report.unknown_bytes), (1, pack.len() as u64));
    assert!(path.exists());
    let report = admin.upkeep().remove_unknown().await.unwrap();
    assert_eq!((report.unknown_packs, report.packs_removed), (0, 1));
    assert!(!path.exists());
}

#[tokio::test]
async fn a_dead_pack_is_remembered_until_its_provider_is_back() {
    let repo = embedded().await;
    let admin = repo.admin().await;
    admin.upkeep().add_provider(repo.config.dir.join("other").to_str().unwrap()).await.unwrap();
    for seed in 0..2 {
        admin.put("f", &noise(seed, 5000)).await;
    }
    admin.versioned().purge(&admin.path("f")).await.unwrap();
    let [here, away] = ["packs", "away"].map(|name| repo.config.dir.join(name));
    fs::rename(&here, &away).unwrap();
    assert_eq!(repo.collect().await.packs_removed, 1);
    fs::rename(&away, &here).unwrap();
    let report = repo.collect().await;
    assert_eq!((report.packs_removed, report.unknown_packs, repo.packs().len()), (1, 0, 0));
}
