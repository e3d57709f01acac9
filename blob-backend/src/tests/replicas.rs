//! Several providers: striping, failing over, repair, and coming and going.

use std::{fs, num::NonZero, path::PathBuf};

use blobferry_dsi::{Backend, ErrorKind, Policy, WriteMode};
use futures::TryStreamExt;

use super::fixture::{MIB, Repo, Session, noise, packs_in};
use crate::{
    BlobBackend, Config,
    catalog::Durability,
    engine::providers::{MemberState, provider_table},
};

async fn repo(replicas: u8) -> (Repo, Session) {
    let repo = Repo::with(|config| {
        config.providers =
            ["a", "b", "c"].map(|name| config.dir.join(name).to_str().unwrap().to_owned()).into();
        (config.replicas, config.pack_size) = (NonZero::new(replicas), MIB);
    })
    .await;
    let admin = repo.admin().await;
    admin.put("f", &noise(1, 6 * MIB)).await;
    (repo, admin)
}

fn packs(repo: &Repo, provider: &str) -> Vec<PathBuf> {
    packs_in(&repo.config.dir.join(provider))
}

/// Asserts that every part of a file has `count` copies in reach.
async fn assert_copies(user: &Session, name: &str, count: usize) {
    let placements = user.versioned().locate(&user.path(name), 0..u64::MAX, 999).await.unwrap();
    assert!(
        !placements.is_empty() && placements.iter().all(|part| part.providers.len() == count),
        "{placements:?}"
    );
}

#[tokio::test]
async fn packs_are_spread_evenly_and_losing_a_provider_loses_no_data() {
    let (repo, admin) = repo(2).await;
    let counts = ["a", "b", "c"].map(|name| packs(&repo, name).len());
    assert!(counts.iter().all(|count| (4..=5).contains(count)), "{counts:?}");
    fs::remove_dir_all(repo.config.dir.join("b")).unwrap();
    admin.assert_holds("f", &noise(1, 6 * MIB)).await;
    admin.put("g", &noise(2, 3 * MIB)).await;
    assert!(!repo.scrub().await.is_clean());
    repo.collect().await;
    assert_copies(&admin, "f", 2).await;
    admin.upkeep().drain_provider("b").await.unwrap();
    assert!(repo.scrub().await.is_clean());

    assert!(admin.upkeep().drain_provider("a").await.unwrap_err().to_string().contains("2 replicas need"));
    fs::remove_dir_all(repo.config.dir.join("a")).unwrap();
    admin.assert_holds("f", &noise(1, 6 * MIB)).await;
    assert_eq!(
        admin.write("h", WriteMode::Replace, &noise(3, 100)).await.unwrap_err().kind(),
        ErrorKind::Unavailable
    );
}

#[tokio::test]
async fn an_upload_that_finds_a_replica_missing_gets_it_replaced() {
    let (repo, admin) = repo(3).await;
    packs(&repo, "a").iter().for_each(|pack| fs::remove_file(pack).unwrap());
    admin.put("again", &noise(1, 6 * MIB)).await;
    repo.collect().await;
    for provider in ["b", "c"] {
        fs::remove_dir_all(repo.config.dir.join(provider)).unwrap();
    }
    admin.assert_holds("again", &noise(1, 6 * MIB)).await;
}

#[tokio::test]
async fn copies_that_are_each_damaged_elsewhere_repair_each_other() {
    let (repo, admin) = repo(3).await;
    for (provider, offset) in [("a", 1000), ("b", 400_000), ("c", 700_000)] {
        for path in packs(&repo, provider) {
            let mut pack = fs::read(&path).unwrap();
            pack.get_mut(offset).into_iter().for_each(|byte| *byte ^= 1);
            fs::write(path, pack).unwrap();
        }
    }
    admin.assert_holds("f", &noise(1, 6 * MIB)).await;
    repo.collect().await;
    let report = repo.scrub().await;
    assert_eq!(report.damaged.count, 0);
    assert!(report.fault_count <= 1, "only the short last pack can have escaped the read: {report:?}");
    repo.collect().await;
    assert!(repo.scrub().await.is_clean());
}

#[tokio::test]
async fn an_unreachable_provider_is_not_reported_as_damage() {
    let (repo, admin) = repo(1).await;
    let (here, away) = (repo.config.dir.join("a"), repo.config.dir.join("away"));
    fs::rename(&here, &away).unwrap();
    assert_eq!(admin.get("f").await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert!(repo.collect().await.unreadable > 0);
    fs::rename(&away, &here).unwrap();
    assert!(repo.scrub().await.is_clean());
    admin.assert_holds("f", &noise(1, 6 * MIB)).await;
}

#[tokio::test]
async fn providers_are_added_and_drained_online_and_remembered() {
    let (mut repo, admin) = repo(1).await;
    admin.upkeep().add_provider(repo.config.dir.join("d").to_str().unwrap()).await.unwrap();
    for name in ["a", "b", "c"] {
        admin.upkeep().drain_provider(name).await.unwrap();
        assert!(packs(&repo, name).is_empty());
    }
    repo.reopen().await.unwrap();
    let admin = repo.admin().await;
    assert!(
        matches!(&admin.upkeep().providers().await.unwrap()[..], [only] if only.name == "d" && only.bytes > 6 << 20)
    );
    admin.assert_holds("f", &noise(1, 6 * MIB)).await;

    let other = Repo::new().await;
    let refusal =
        other.admin().await.upkeep().add_provider(repo.config.dir.join("d").to_str().unwrap()).await;
    assert!(refusal.unwrap_err().to_string().contains("another repository"));
}

#[tokio::test]
async fn a_folders_replica_count_applies_to_new_old_and_shared_data() {
    let (mut repo, admin) = repo(1).await;
    admin.0.create_dir(&admin.path("d")).await.unwrap();
    admin.put("d/old", &noise(2, MIB)).await;
    let mut policy = Policy::default();
    for (replicas, is_possible) in [(4, false), (3, true)] {
        policy.replicas = NonZero::new(replicas);
        assert_eq!(admin.versioned().set_policy(&admin.path("d"), policy).await.is_ok(), is_possible);
    }
    admin.put("d/new", &noise(3, MIB)).await;
    assert_copies(&admin, "d/new", 3).await;
    admin.put("d/shared", &noise(1, 6 * MIB)).await;
    admin.put("plain", &noise(4, MIB)).await;
    repo.collect().await;
    for (name, count) in [("d/old", 3), ("d/shared", 3), ("plain", 1)] {
        assert_copies(&admin, name, count).await;
    }
    repo.config.replicas = NonZero::new(2);
    repo.reopen().await.unwrap();
    repo.collect().await;
    assert_copies(&repo.admin().await, "plain", 2).await;
}

async fn make_folder_of_three_copies(admin: &Session) {
    admin.0.create_dir(&admin.path("d")).await.unwrap();
    let mut policy = Policy::default();
    policy.replicas = NonZero::new(3);
    admin.versioned().set_policy(&admin.path("d"), policy).await.unwrap();
}

#[tokio::test]
async fn a_repaired_or_defragmented_chunk_keeps_its_replica_count() {
    let (repo, admin) = repo(1).await;
    make_folder_of_three_copies(&admin).await;
    let older = ["a", "b", "c"].map(|name| packs(&repo, name)).concat();
    admin.put("d/f", &noise(2, 5000)).await;
    repo.collect().await;
    for pack in ["a", "b", "c"].map(|name| packs(&repo, name)).concat() {
        if !older.contains(&pack) {
            fs::write(pack, "").unwrap();
        }
    }
    assert_eq!(admin.get("d/f").await.unwrap_err().kind(), ErrorKind::Damaged);
    admin.put("plain", &noise(2, 5000)).await;
    repo.collect().await;
    assert_copies(&admin, "d/f", 3).await;

    for seed in 0..129 {
        admin.write("d/log", WriteMode::Append, &noise(seed, 10)).await.unwrap();
    }
    assert_copies(&admin, "d/log", 3).await;
}

#[tokio::test]
async fn an_upload_succeeds_while_another_needs_more_replicas_than_are_available() {
    let (repo, admin) = repo(1).await;
    make_folder_of_three_copies(&admin).await;
    fs::remove_dir_all(repo.config.dir.join("b")).unwrap();
    let upload = async |seed| {
        let name = format!("{}{seed}", if seed % 2 == 0 { "plain" } else { "d/f" });
        admin.write(&name, WriteMode::Replace, &noise(seed, 5000)).await.is_ok()
    };
    let outcomes = futures::future::join_all((10..50).map(upload)).await;
    assert_eq!(outcomes, [true, false].repeat(20));
}

#[tokio::test]
async fn a_pack_that_cannot_have_its_copies_does_not_stop_the_repair_of_others() {
    let (repo, admin) = repo(2).await;
    make_folder_of_three_copies(&admin).await;
    admin.put("d/f", &noise(2, MIB / 2)).await;
    admin.put("d/f", &noise(2, MIB / 8)).await;
    admin.versioned().delete_version(&admin.path("d/f"), 1).await.unwrap();
    fs::remove_dir_all(repo.config.dir.join("b")).unwrap();
    repo.collect().await;
    assert_copies(&admin, "f", 2).await;
}

#[tokio::test]
async fn a_provider_that_neither_reads_nor_deletes_is_drained() {
    let (repo, admin) = repo(2).await;
    for pack in packs(&repo, "b") {
        fs::remove_file(&pack).unwrap();
        fs::create_dir(pack).unwrap();
    }
    let report = repo.scrub().await;
    assert!(report.fault_count >= 4 && report.damaged.count == 0, "{report:?}");
    assert!(repo.collect().await.unreadable > 0);
    admin.upkeep().drain_provider("b").await.unwrap();
    assert_copies(&admin, "f", 2).await;
    assert!(repo.scrub().await.is_clean());
}

#[tokio::test]
async fn small_packs_with_different_copies_are_merged_once() {
    let (repo, admin) = repo(1).await;
    make_folder_of_three_copies(&admin).await;
    for seed in 0..70 {
        admin.put(&format!("{}{seed}", ["plain", "d/f"][seed % 2]), &noise(seed as u64 + 2, 100)).await;
    }
    assert!(repo.collect().await.bytes_moved >= 7000);
    assert_eq!(repo.collect().await.bytes_moved, 0);
}

#[tokio::test]
async fn a_restore_uses_only_the_providers_that_it_is_given_and_misses_none() {
    let (mut repo, admin) = repo(1).await;
    let mut policy = Policy::default();
    policy.replicas = NonZero::new(2);
    admin.versioned().set_policy(&admin.path("f"), policy).await.unwrap();
    repo.collect().await;
    let backup = admin.upkeep().backup().await.unwrap().try_collect::<Vec<_>>().await.unwrap().concat();
    let (mut config, newer) = (repo.config.clone(), repo.config.dir.join("d").to_str().unwrap().to_owned());
    admin.upkeep().add_provider(&newer).await.unwrap();
    admin.upkeep().drain_provider("a").await.unwrap();
    repo.backend.shutdown().await;
    if config.catalog.is_some() {
        config.catalog = Some(super::services::new_catalog());
    }
    let restore = async |config: &Config, providers: &[String], lost: &[&str]| {
        let mut config = Config { providers: providers.into(), ..config.clone() };
        config.lost_providers = lost.iter().map(|name| name.to_string()).collect();
        let _ = fs::remove_dir_all(config.dir.join("catalog"));
        BlobBackend::restore(config, std::io::Cursor::new(backup.clone())).await
    };
    let refusal = restore(&config, &config.providers[1..], &[]).await.unwrap_err();
    assert!(refusal.to_string().contains("--lost a"), "{refusal}");

    let all = [&config.providers[1..], &[newer]].concat();
    if config.catalog.is_none() {
        restore(&config, &config.providers, &[]).await.unwrap();
        let refusal =
            BlobBackend::open(Config { providers: all.clone(), ..config.clone() }).await.err().unwrap();
        assert!(refusal.to_string().contains("newer than the catalog"), "{refusal}");
    }
    assert_eq!(restore(&config, &all, &["a"]).await.unwrap(), 0);
    repo.config = Config { providers: all, ..config };
    repo.reopen().await.unwrap();
    let admin = repo.admin().await;
    admin.upkeep().drain_provider("b").await.unwrap();
    admin.assert_holds("f", &noise(1, 6 * MIB)).await;
    assert_copies(&admin, "f", 2).await;
}

#[tokio::test]
async fn all_copies_are_written_when_no_thread_can_be_started() {
    let (mut repo, _) = repo(3).await;
    repo.config.copy_stack_bytes = 1 << 60;
    assert!(std::thread::Builder::new().stack_size(1 << 60).spawn(|| ()).is_err());
    repo.reopen().await.unwrap();
    let admin = repo.admin().await;
    admin.put("g", &noise(2, 3 * MIB)).await;
    assert_copies(&admin, "g", 3).await;
    assert!(repo.scrub().await.is_clean());
}

#[tokio::test]
async fn a_provider_that_is_listed_and_not_yet_labelled_does_not_stop_a_start() {
    let mut repo =
        Repo::embedded(|config| config.providers = vec![config.dir.join("a").to_str().unwrap().to_owned()])
            .await;
    let unsettle = repo.backend.store.catalog.write(Durability::Synced, |txn| {
        for (id, record) in provider_table::all(txn)? {
            provider_table::PROVIDERS.put(
                txn,
                &id,
                &provider_table::ProviderRecord { state: MemberState::Joining, ..record },
            );
        }
        Ok(())
    });
    unsettle.await.unwrap();
    repo.backend.shutdown().await;
    fs::remove_file(repo.config.dir.join("a/repository")).unwrap();
    repo.reopen().await.unwrap();
    repo.admin().await.put("f", &noise(1, MIB)).await;
    assert_eq!(packs(&repo, "a").len(), 1);
}
