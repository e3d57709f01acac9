//! Scrub, backup and encryption.

use std::{fs, io::Cursor};

use blobferry_dsi::{Backend, ErrorKind, Terms, WriteMode};
use futures::TryStreamExt;

use super::fixture::{MIB, Repo, noise};
use crate::{
    BlobBackend, MasterKey,
    catalog::{Durability, Order, Space, View},
};

/// Replaces the value of the first row of `space`.
async fn tamper(repo: &Repo, space: Space, change: fn(&[u8], &mut Vec<u8>)) {
    let tamper = repo.backend.store.catalog.write(Durability::Synced, move |txn| {
        let (key, mut value) = txn.scan(space, &[], None, Order::Ascending, 1)?.remove(0);
        change(&key, &mut value);
        txn.set(space, key, Some(value));
        Ok(())
    });
    tamper.await.unwrap();
}

#[tokio::test]
async fn scrub_names_the_damaged_versions_and_a_new_upload_repairs_them() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, MIB)).await;
    user.versioned().clone_file(&user.path("f"), &user.path("g"), Terms::default()).await.unwrap();
    user.put("f", &noise(2, MIB)).await;
    let clean = repo.scrub().await;
    assert!(clean.is_clean() && clean.bytes == 2 << 20, "{clean:?}");

    let mut pack = fs::read(&repo.packs()[0]).unwrap();
    pack[5000] ^= 1;
    fs::write(&repo.packs()[0], pack).unwrap();
    let report = repo.scrub().await;
    assert_eq!((report.fault_count, report.chunks), (1, clean.chunks));
    assert_eq!(report.damaged.named, [("/home/alice/f".to_owned(), 1), ("/home/alice/g".to_owned(), 1)]);
    repo.login("bob").await.put("again", &noise(1, MIB)).await;
    assert!(repo.scrub().await.is_clean());
    user.assert_holds("g", &noise(1, MIB)).await;
}

#[tokio::test]
async fn scrub_reports_a_wrong_reference_count() {
    let repo = Repo::new().await;
    repo.login("alice").await.put("f", &noise(1, 100)).await;
    tamper(&repo, Space::NodeRefs, |key, value| {
        let count = 7_u64.to_le_bytes();
        let sum = xxhash_rust::xxh3::xxh3_64_with_seed(&count, xxhash_rust::xxh3::xxh3_64(key));
        *value = [&count[..], &sum.to_le_bytes()[..4]].concat();
    })
    .await;
    let faults = repo.scrub().await.faults;
    assert!(
        matches!(&faults[..], [only] if only.ends_with("has 1 references, and the catalog counts 7")),
        "{faults:?}"
    );
}

#[tokio::test]
async fn collection_goes_on_if_a_version_that_needs_more_replicas_is_damaged() {
    let repo = Repo::new().await;
    let (user, mut policy) = (repo.admin().await, blobferry_dsi::Policy::default());
    user.put("f", &noise(1, MIB)).await;
    policy.replicas = std::num::NonZero::new(1);
    user.versioned().set_policy(&user.path("f"), policy).await.unwrap();
    tamper(&repo, Space::Nodes, |_, value| value[9] ^= 1).await;
    user.put("sound", &noise(2, MIB)).await;
    user.versioned().purge(&user.path("sound")).await.unwrap();
    assert_eq!(repo.collect().await.packs_removed, 1);
}

#[tokio::test]
async fn nothing_under_an_unreadable_tree_is_freed() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, MIB)).await;
    tamper(&repo, Space::Nodes, |_, value| value[9] ^= 1).await;
    assert_eq!(user.get("f").await.unwrap_err().kind(), ErrorKind::Damaged);
    assert_eq!(repo.scrub().await.damaged.named, [("/home/alice/f".to_owned(), 1)]);
    let before = (repo.rows(Space::Chunks).await, repo.pack_bytes());
    user.put("sound", &noise(2, MIB)).await;
    for name in ["f", "sound"] {
        user.versioned().purge(&user.path(name)).await.unwrap();
    }
    assert_eq!(repo.collect().await.unreadable, 1);
    assert_eq!((repo.rows(Space::Chunks).await, repo.pack_bytes()), before);
}

#[tokio::test]
async fn restore_finds_chunks_that_were_compacted_after_the_backup() {
    let mut repo = Repo::with(|config| config.key = Some(MasterKey::new([1; 32]))).await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, 2 * MIB)).await;
    user.write("f", WriteMode::Patch(4096), &vec![0; 2 * MIB - 4096].into()).await.unwrap();
    let backup =
        repo.admin().await.upkeep().backup().await.unwrap().try_collect::<Vec<_>>().await.unwrap().concat();
    user.versioned().prune(&user.path("f"), 2).await.unwrap();
    assert!(repo.collect().await.bytes_moved > 0);
    repo.backend.shutdown().await;

    let restore = |bytes: &[u8]| BlobBackend::restore(repo.config.clone(), Cursor::new(bytes.to_vec()));
    assert_eq!(restore(&backup).await.unwrap_err().kind(), ErrorKind::AlreadyExists);
    fs::remove_dir_all(repo.catalog_folder()).unwrap();
    let mut flipped = backup.clone();
    flipped[backup.len() / 2] ^= 1;
    for bad in [&backup[..backup.len() - 1], &flipped] {
        assert_eq!(restore(bad).await.unwrap_err().kind(), ErrorKind::Damaged);
        assert!(BlobBackend::open(repo.config.clone()).await.is_err());
    }
    assert!(restore(&backup).await.unwrap() > 0);

    repo.reopen().await.unwrap();
    let user = repo.login("alice").await;
    user.put("later", &noise(2, 100)).await;
    repo.collect().await;
    user.assert_holds("f", &[&noise(1, 4096)[..], &vec![0; 2 * MIB - 4096]].concat()).await;
    assert_eq!(repo.scrub().await.damaged.named, [("/home/alice/f".to_owned(), 1)]);
    user.versioned().delete_version(&user.path("f"), 1).await.unwrap();
    repo.collect().await;
    assert!(repo.scrub().await.is_clean());
}

#[tokio::test]
async fn encrypted_packs_hide_their_data_and_stay_readable_after_a_key_change() {
    let key = |byte| Some(MasterKey::new([byte; 32]));
    let mut repo = Repo::with(|config| config.key = key(1)).await;
    let data = noise(1, 5000);
    repo.login("alice").await.put("f", &data).await;
    let pack = fs::read(&repo.packs()[0]).unwrap();
    for secret in [&data[..16], &blake3::hash(&data).as_bytes()[..]] {
        assert!(!pack.windows(secret.len()).any(|window| window == secret));
    }
    for (current, previous, refusal) in [
        (None, None, Some("give its key file")),
        (key(2), None, Some("wrong key")),
        (key(2), key(1), None),
        (key(1), None, Some("wrong key")),
        (key(2), None, None),
    ] {
        (repo.config.key, repo.config.previous_key) = (current, previous);
        match refusal {
            Some(cause) => assert!(repo.reopen().await.unwrap_err().to_string().contains(cause)),
            None => repo.reopen().await.unwrap(),
        }
    }
    repo.login("alice").await.assert_holds("f", &data).await;
    assert_eq!(fs::read(&repo.packs()[0]).unwrap(), pack);

    let mut clear = Repo::new().await;
    clear.config.key = key(1);
    assert!(clear.reopen().await.unwrap_err().to_string().contains("without encryption"));
}
