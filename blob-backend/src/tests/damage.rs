//! Damage, abandoned work and stores that do not fit together.

use std::fs;

use blobferry_dsi::{Algorithm, Backend, ErrorKind, WriteMode};

use super::fixture::{MIB, Repo, noise, send};
use crate::{
    BlobBackend,
    catalog::{Durability, Space, Table},
};

#[tokio::test]
async fn reading_damaged_data_fails_and_a_new_upload_repairs_it() {
    let harms: [fn(&mut Vec<u8>); 2] = [|pack| pack[100_000] ^= 1, |pack| pack.truncate(100_000)];
    for harm in harms {
        let repo = Repo::new().await;
        let user = repo.login("alice").await;
        let data = noise(1, MIB);
        user.put("f", &data).await;
        let mut pack = fs::read(&repo.packs()[0]).unwrap();
        harm(&mut pack);
        fs::write(&repo.packs()[0], pack).unwrap();
        assert_eq!(user.get("f").await.unwrap_err().kind(), ErrorKind::Damaged);
        user.put("again", &data).await;
        user.assert_holds("f", &data).await;
    }
}

#[tokio::test]
async fn a_bad_sector_is_reported_as_damage() {
    let repo =
        Repo::with(|config| config.providers = vec![config.dir.join("packs").display().to_string()]).await;
    let user = repo.login("alice").await;
    let data = noise(1, 5000);
    user.put("f", &data).await;
    // The first pages of a process are never mapped, so reading them gives EIO.
    let path = repo.packs().remove(0);
    fs::remove_file(&path).unwrap();
    std::os::unix::fs::symlink("/proc/self/mem", &path).unwrap();
    let error = user.get("f").await.unwrap_err();
    assert!(error.kind() == ErrorKind::Damaged && error.to_string().contains("os error 5"), "{error}");
    user.put("again", &data).await;
    user.assert_holds("f", &data).await;
}

#[tokio::test]
async fn checksum_fails_if_a_deduplicated_chunk_is_damaged() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, MIB)).await;
    let mut pack = fs::read(&repo.packs()[0]).unwrap();
    pack[100_000] ^= 1;
    fs::write(&repo.packs()[0], pack).unwrap();
    user.put("again", &noise(1, MIB)).await;
    let digest = user.0.checksum(&user.path("again"), Algorithm::Adler32, 0..u64::MAX).await;
    assert_eq!(digest.unwrap_err().kind(), ErrorKind::Damaged);
}

#[tokio::test]
async fn an_upload_repairs_a_damaged_chunk_whose_pack_is_still_in_flight() {
    let repo = Repo::with(|config| config.pack_size = MIB).await;
    let user = repo.login("alice").await;
    let (data, slow) = (noise(1, 4 * MIB), user.begin("slow", WriteMode::Replace).await.unwrap());
    send(&*slow, 0, &data).await.unwrap();
    while repo.packs().len() < 2 {
        tokio::task::yield_now().await;
    }
    user.put("f", &data).await;
    fs::write(&repo.packs()[0], "").unwrap();
    // In one read: a download takes smaller steps when others are running, and would mark only the first.
    let reader = user.0.open(&user.path("f")).await.unwrap();
    assert_eq!(reader.read(0..4 * MIB as u64).await.unwrap_err().kind(), ErrorKind::Damaged);
    user.put("again", &data).await;
    slow.commit().await.unwrap();
    for name in ["f", "slow"] {
        user.assert_holds(name, &data).await;
    }
}

#[tokio::test]
async fn a_failed_pack_write_publishes_nothing_and_later_uploads_succeed() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    let obstacle = repo.config.dir.join("packs/000000");
    fs::write(&obstacle, "").unwrap();
    let failure = user.write("f", WriteMode::Replace, &noise(1, MIB)).await.unwrap_err();
    assert_eq!(failure.kind(), ErrorKind::Unavailable);
    assert!(user.names(".").await.is_empty());
    fs::remove_file(obstacle).unwrap();
    user.put("f", &noise(1, MIB)).await;
    user.assert_holds("f", &noise(1, MIB)).await;
}

#[tokio::test]
async fn an_abandoned_upload_leaves_nothing_behind() {
    let mut repo = Repo::with(|config| config.upload_expiry = std::time::Duration::ZERO).await;
    let upload = repo.login("alice").await.begin("f", WriteMode::Replace).await.unwrap();
    send(&*upload, 0, &noise(1, 9 * MIB)).await.unwrap();
    assert!(upload.checkpoint().await.unwrap().contains(&0));
    repo.reopen().await.unwrap();
    assert!(repo.pack_bytes() >= 8 * MIB);
    repo.collect().await;
    for space in [
        Space::Attempts,
        Space::Uploads,
        Space::Nodes,
        Space::NodeRefs,
        Space::Chunks,
        Space::Packs,
        Space::Releases,
    ] {
        assert_eq!(repo.rows(space).await, 0, "{space:?}");
    }
    assert_eq!(repo.pack_bytes(), 0);
}

#[tokio::test]
async fn opening_fails_if_the_store_is_in_use() {
    let repo = Repo::new().await;
    let refusal = BlobBackend::open(repo.config.clone()).await.err().unwrap();
    assert!(refusal.to_string().contains("in use"), "{refusal}");
}

#[tokio::test]
async fn opening_fails_if_the_format_is_newer() {
    let mut repo = Repo::new().await;
    let upgrade = repo.backend.store.catalog.write(Durability::Synced, |txn| {
        Table::new(Space::Settings).put(txn, &"format".to_owned(), &3_u32);
        Ok(())
    });
    upgrade.await.unwrap();
    assert!(repo.reopen().await.unwrap_err().to_string().contains("format version 3"));
}

#[tokio::test]
async fn opening_fails_if_the_packs_and_the_catalog_do_not_belong_together() {
    let mut repo = Repo::new().await;
    repo.login("alice").await.put("f", &noise(1, 100)).await;
    repo.backend.shutdown().await;
    let aside = repo.config.dir.join("aside");
    for (part, cause) in [("catalog", "catalog is empty"), ("packs/repository", "no label")] {
        let part = repo.config.dir.join(part);
        fs::rename(&part, &aside).unwrap();
        assert!(repo.reopen().await.unwrap_err().to_string().contains(cause));
        drop(fs::remove_dir_all(&part));
        fs::rename(&aside, &part).unwrap();
    }
    repo.reopen().await.unwrap();
    repo.login("alice").await.assert_holds("f", &noise(1, 100)).await;
}

#[tokio::test]
async fn a_pack_is_found_after_the_commit_that_indexed_it_was_undone_and_made_again() {
    let repo = Repo::new().await;
    let (user, catalog) = (repo.login("alice").await, &repo.backend.store.catalog);
    let mut states = Vec::new();
    // The first upload registers the pack of the second.
    for seed in 0..2 {
        user.put("f", &noise(seed, 5000)).await;
        let scan =
            catalog.read(|view| view.scan(Space::Packs, &[], None, crate::catalog::Order::Ascending, 2));
        states.push(scan.await.unwrap().remove(1));
    }
    for (is_indexed, (key, record)) in [false, true].into_iter().zip(states) {
        let set = catalog.write(Durability::Synced, move |txn| {
            txn.set(Space::Packs, key.clone(), Some(record.clone()));
            Ok(())
        });
        set.await.unwrap();
        assert_eq!(user.get("f").await.ok(), is_indexed.then(|| noise(1, 5000)));
    }
}
