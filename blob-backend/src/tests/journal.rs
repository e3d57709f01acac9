//! Keeping the journal: checkpoints, repair, and its limits.

use std::{fs, path::PathBuf};

use blobferry_dsi::{Backend, ErrorKind, WriteMode, layout::Access};

use super::fixture::{Repo, files_ending, files_in, flip_a_bit, noise};
use crate::{
    MasterKey,
    catalog::{Durability, Order, Space, Table, View},
    engine::journal::scratch,
};

fn objects(repo: &Repo, kind: &str) -> Vec<PathBuf> {
    files_ending(&repo.config.dir.join("packs"), kind)
}

#[tokio::test]
async fn two_checkpoints_are_kept_and_recovery_falls_back_on_the_older() {
    let mut repo = Repo::embedded(|config| config.checkpoint_from = 0).await;
    let user = repo.login("alice").await;
    let mut first_segment = None;
    for seed in 0..6 {
        user.put("f", &noise(seed, 5000)).await;
        user.0.create_dir(&user.path(&seed.to_string())).await.unwrap();
        repo.collect().await;
        first_segment = first_segment.or(objects(&repo, "segment").pop());
    }
    assert_eq!(objects(&repo, "checkpoint").len(), 2);
    assert!(!first_segment.unwrap().exists());
    repo.lose_catalog().await;
    flip_a_bit(objects(&repo, "part-0").last().unwrap());
    assert_eq!(repo.recover().await.unwrap().gap, None);
    repo.reopen().await.unwrap();
    repo.login("alice").await.assert_holds(".versions/f/6", &noise(5, 5000)).await;
}

#[tokio::test]
async fn a_checkpoint_written_during_commits_recovers_to_a_consistent_state() {
    let mut repo = Repo::with(|config| config.checkpoint_from = 0).await;
    let user = repo.login("alice").await;
    let uploads = tokio::spawn(async move {
        for seed in 0..60 {
            user.put(&format!("f{}", seed % 7), &noise(seed, 5000)).await;
        }
    });
    while !uploads.is_finished() {
        repo.collect().await;
    }
    uploads.await.unwrap();
    repo.lose_catalog().await;
    repo.recover().await.unwrap();
    repo.reopen().await.unwrap();
    assert_eq!(repo.rows(Space::Versions).await, 60);
    assert!(repo.scrub().await.is_clean());
}

#[tokio::test]
async fn scrub_repairs_a_damaged_journal_that_has_no_other_copy() {
    for kind in ["segment", "part-0", "checkpoint", "key"] {
        let mut repo = Repo::embedded(|config| config.key = Some(MasterKey::new([1; 32]))).await;
        repo.login("alice").await.put("f", &noise(1, 5000)).await;
        repo.ship().await;
        flip_a_bit(objects(&repo, kind).last().unwrap());
        assert!(repo.scrub().await.is_clean());
        repo.lose_catalog().await;
        assert_eq!(repo.recover().await.unwrap().gap, None, "{kind}");
        repo.reopen().await.unwrap();
        repo.login("alice").await.assert_holds("f", &noise(1, 5000)).await;
    }
}

#[tokio::test]
async fn a_provider_that_was_unreachable_gets_the_journal_that_it_missed() {
    let mut repo = Repo::embedded(|_| {}).await;
    let admin = repo.admin().await;
    let [other, away] = ["other", "away"].map(|name| repo.config.dir.join(name));
    admin.upkeep().add_provider(other.to_str().unwrap()).await.unwrap();
    fs::rename(&other, &away).unwrap();
    admin.0.create_dir(&admin.path("missed")).await.unwrap();
    repo.ship().await;
    fs::rename(&away, &other).unwrap();
    repo.collect().await;

    repo.lose_catalog().await;
    fs::remove_dir_all(repo.config.dir.join("packs")).unwrap();
    repo.config.providers = vec![other.to_str().unwrap().to_owned()];
    assert_eq!(repo.recover().await.unwrap().providers_left_out, ["packs"]);
    repo.reopen().await.unwrap();
    assert_eq!(repo.admin().await.names("").await, ["missed"]);
}

#[tokio::test]
async fn no_checkpoint_is_written_if_a_catalog_record_is_newly_damaged() {
    let mut repo = Repo::embedded(|config| config.checkpoint_from = 0).await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, 5000)).await;
    let rot = repo.backend.store.catalog.direct().write(Durability::Synced, |txn| {
        let (key, mut value) = txn.scan(Space::Notes, &[], None, Order::Ascending, 1)?.remove(0);
        value[4] ^= 1;
        txn.set(Space::Notes, key, Some(value));
        Ok(())
    });
    rot.await.unwrap();
    for seed in 2..8 {
        user.put("g", &noise(seed, 5000)).await;
        repo.collect().await;
    }
    assert!(!repo.scrub().await.is_clean());
    repo.lose_catalog().await;
    repo.recover().await.unwrap();
    repo.reopen().await.unwrap();
    assert!(repo.scrub().await.is_clean());
}

#[tokio::test]
async fn only_deletions_are_accepted_while_the_journal_is_backlogged() {
    let repo = Repo::embedded(|config| config.journal_backlog = 1000).await;
    let user = repo.login("alice").await;
    let [segments, aside] = ["packs/journal/segments", "aside"].map(|name| repo.config.dir.join(name));
    fs::rename(&segments, &aside).unwrap();
    fs::write(&segments, "").unwrap();
    user.put("f", &noise(1, 5000)).await;
    let unjournalled = user.versioned().share(&user.path("f"), "bob", Some(Access::Read)).await.unwrap_err();
    assert!(unjournalled.to_string().contains("not in the journal yet"), "{unjournalled}");
    let refusal = user.write("g", WriteMode::Replace, &noise(2, 100)).await.unwrap_err();
    assert!(refusal.kind() == ErrorKind::Unavailable && refusal.to_string().contains("journal"), "{refusal}");
    user.versioned().purge(&user.path("f")).await.unwrap();
    assert!(repo.backend.maintenance().collect().await.is_err());
    assert_eq!(repo.packs().len(), 1, "a pack went before its deletion was in the journal");

    fs::remove_file(&segments).unwrap();
    fs::rename(&aside, &segments).unwrap();
    assert_eq!(repo.collect().await.packs_removed, 1);
    user.put("g", &noise(2, 100)).await;
}

#[tokio::test]
async fn the_journal_of_an_encrypted_store_shows_no_name() {
    let name = "a secret name";
    for key in [None, Some(MasterKey::new([1; 32]))] {
        let repo = Repo::embedded(|config| config.key = key).await;
        repo.login("alice").await.put(name, &noise(2, 100)).await;
        repo.ship().await;
        let shows_name = |path: &PathBuf| {
            let bytes = fs::read(path).unwrap();
            let content = zstd::decode_all(&bytes[13..bytes.len() - 32]).unwrap_or(bytes);
            content.windows(name.len()).any(|window| window == name.as_bytes())
        };
        assert_eq!(
            files_in(&repo.config.dir.join("packs/journal")).iter().any(shows_name),
            repo.config.key.is_none()
        );
    }
}

#[tokio::test]
async fn a_journal_that_is_deleted_under_a_running_server_is_written_again() {
    let mut repo = Repo::embedded(|config| config.key = Some(MasterKey::new([1; 32]))).await;
    repo.login("alice").await.put("f", &noise(1, 5000)).await;
    repo.ship().await;
    fs::remove_dir_all(repo.config.dir.join("packs/journal")).unwrap();
    assert!(repo.scrub().await.is_clean());
    repo.lose_catalog().await;
    repo.recover().await.unwrap();
    repo.reopen().await.unwrap();
    repo.login("alice").await.assert_holds("f", &noise(1, 5000)).await;
}

#[tokio::test]
async fn a_checkpoint_of_large_records_has_parts_of_bounded_size() {
    let repo = Repo::embedded(|_| {}).await;
    let fill = repo.backend.store.catalog.write(Durability::Synced, |txn| {
        (0..100_u64)
            .for_each(|blob| Table::new(Space::Hints).put(txn, &blob, &noise(blob, 200_000).to_vec()));
        Ok(())
    });
    fill.await.unwrap();
    repo.collect().await;
    let parts = files_in(&repo.config.dir.join("packs/journal/checkpoints"));
    let sizes: Vec<_> = parts.iter().map(|part| part.metadata().unwrap().len()).collect();
    assert!(sizes.iter().sum::<u64>() > 20_000_000 && sizes.iter().all(|size| *size < 12 << 20), "{sizes:?}");
}

#[tokio::test]
async fn a_tail_of_a_newer_format_is_refused_and_kept() {
    let mut repo = Repo::embedded(|_| {}).await;
    repo.backend.shutdown().await;
    let (tail, newer) = (repo.config.dir.join("catalog.tail"), b"BFRYTAIL\x02\0\0\0anything");
    fs::write(&tail, newer).unwrap();
    assert!(repo.reopen().await.unwrap_err().to_string().contains("format version 2"));
    assert_eq!(fs::read(tail).unwrap(), newer);
}

#[tokio::test]
async fn a_requested_collection_gives_the_room_of_deleted_records_back() {
    let repo = Repo::embedded(|_| {}).await;
    let (catalog, hints) = (&repo.backend.store.catalog, || Table::<u64, Vec<u8>>::new(Space::Hints));
    let fill = catalog.write(Durability::Synced, move |txn| {
        (0..2000).for_each(|blob| hints().put(txn, &blob, &vec![7; 2000]));
        Ok(())
    });
    fill.await.unwrap();
    let clear = catalog.write(Durability::Synced, move |txn| {
        (0..2000).for_each(|blob| hints().remove(txn, &blob));
        Ok(())
    });
    clear.await.unwrap();
    repo.collect().await;
    let size = repo.save_catalog().iter().map(|(_, content)| content.len()).sum::<usize>();
    assert!(size < 64 << 10, "{size}");
}

#[tokio::test]
async fn a_read_of_the_whole_catalog_goes_on_in_a_copy_if_its_snapshot_ends() {
    let repo = Repo::embedded(|_| {}).await;
    let (store, hints) = (repo.backend.store.clone(), || Table::<u64, Vec<u8>>::new(Space::Hints));
    let read = tokio::task::spawn_blocking(move || {
        scratch::read_whole_catalog(&store.journal.shipper, &store.config.dir, |view| {
            // Only the first try finds none, and causes a flush for each.
            for blob in hints().page(view, &(), None, 99)?.len() as u64..10 {
                let put = store.catalog.write(Durability::Synced, move |txn| {
                    hints().put(txn, &blob, &vec![7; 300_000]);
                    Ok(())
                });
                put.wait().and_then(|()| store.catalog.shrink(true))?;
            }
            Ok(hints().page(view, &(), None, 99)?.len())
        })
    });
    assert_eq!(read.await.unwrap().unwrap(), 10);
}
