//! Catalogs that are older than their providers, or lost.

use std::fs;

use blobferry_dsi::{Backend, ErrorKind, User, WriteMode};

use super::fixture::{MIB, Repo, Session, files_in, noise, send};
use crate::{BlobBackend, MasterKey};

#[tokio::test]
async fn an_older_catalog_removes_no_newer_pack() {
    let mut repo = Repo::embedded(|_| {}).await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, MIB)).await;
    let older = repo.save_catalog();
    user.put("g", &noise(2, MIB)).await;
    repo.backend.shutdown().await;
    let packs = repo.packs();

    let newer = repo.save_catalog();
    repo.put_catalog_back(&older);
    repo.reopen().await.unwrap();
    repo.collect().await;
    assert_eq!(repo.packs(), packs);
    repo.backend.shutdown().await;
    repo.put_catalog_back(&newer);
    repo.reopen().await.unwrap();
    repo.login("alice").await.assert_holds("g", &noise(2, MIB)).await;
}

#[tokio::test]
async fn an_unknown_pack_is_reported_and_removed_only_on_request() {
    let repo = Repo::embedded(|_| {}).await;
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
    let repo = Repo::embedded(|_| {}).await;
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

#[tokio::test]
async fn a_catalog_that_has_diverged_is_refused_and_kept_only_on_request() {
    let mut repo = Repo::embedded(|_| {}).await;
    let tail = repo.config.dir.join("catalog.tail");
    repo.backend.shutdown().await;
    let older = repo.save_catalog();
    repo.reopen().await.unwrap();
    repo.login("alice").await.put("unshipped", &noise(1, 5000)).await;
    // As a power cut would leave it, before the commit is in the journal.
    let newer = repo.save_catalog();
    repo.backend.store.catalog.close();
    repo.backend.shutdown().await;
    fs::remove_file(tail).unwrap();

    repo.put_catalog_back(&older);
    repo.reopen().await.unwrap();
    repo.login("bob").await.put("other", &noise(2, 5000)).await;
    repo.collect().await;
    repo.backend.shutdown().await;
    repo.put_catalog_back(&newer);
    let refusal = repo.reopen().await.unwrap_err().to_string();
    assert!(
        ["cannot catch up", "`blobferry recover`", "--adopt"].iter().all(|part| refusal.contains(part)),
        "{refusal}"
    );
    repo.config.adopt = true;
    repo.reopen().await.unwrap();
    assert_eq!(repo.collect().await.unknown_packs, 1);
    repo.lose_catalog().await;
    repo.recover().await.unwrap();
    repo.reopen().await.unwrap();
    repo.login("alice").await.assert_holds("unshipped", &noise(1, 5000)).await;
}

#[tokio::test]
async fn a_server_that_has_not_noticed_a_takeover_deletes_nothing() {
    let repo = Repo::embedded(|config| config.server_timeout = std::time::Duration::from_hours(1)).await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, MIB)).await;
    repo.ship().await;
    // With its catalog gone from the folder, it stands for a server that is cut off and not asked.
    fs::remove_dir_all(repo.catalog_folder()).unwrap();
    repo.recover().await.unwrap();
    let successor = repo.second(|_| {}).await.unwrap();

    user.versioned().purge(&user.path("f")).await.unwrap();
    let refusal = repo.backend.maintenance().collect().await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Conflict, "{refusal}");
    assert!(user.get("f").await.unwrap_err().to_string().contains("taken over"));
    successor.login("alice").await.assert_holds("f", &noise(1, MIB)).await;
}

#[tokio::test]
async fn a_copy_of_a_data_folder_with_its_own_provider_opens_beside_the_original() {
    let repo = Repo::embedded(|config| config.server_timeout = std::time::Duration::from_hours(1)).await;
    repo.login("alice").await.put("f", &noise(1, MIB)).await;
    let copy = tempfile::tempdir().unwrap();
    assert!(
        std::process::Command::new("cp")
            .arg("-aT")
            .args([&repo.config.dir, copy.path()])
            .status()
            .unwrap()
            .success()
    );
    let second = repo.second(|config| config.dir = copy.path().into()).await.unwrap();
    let user = second.login("alice").await;
    user.versioned().purge(&user.path("f")).await.unwrap();
    assert_eq!(second.collect().await.packs_removed, 1);
    repo.login("alice").await.assert_holds("f", &noise(1, MIB)).await;
}

#[tokio::test]
async fn an_older_catalog_catches_up_with_a_new_master_key_and_a_new_provider() {
    let key = |byte| Some(MasterKey::new([byte; 32]));
    let mut repo = Repo::embedded(|config| config.key = key(1)).await;
    repo.backend.shutdown().await;
    let older = repo.save_catalog();
    (repo.config.key, repo.config.previous_key) = (key(2), repo.config.key.take());
    repo.reopen().await.unwrap();
    let admin = repo.admin().await;
    admin.upkeep().add_provider(repo.config.dir.join("other").to_str().unwrap()).await.unwrap();
    // Only the new provider gets the rest of the journal.
    let [here, away] = ["packs", "away"].map(|name| repo.config.dir.join(name));
    fs::rename(&here, &away).unwrap();
    admin.put("f", &noise(1, 5000)).await;
    repo.backend.shutdown().await;
    fs::rename(&away, &here).unwrap();

    repo.put_catalog_back(&older);
    fs::remove_file(repo.config.dir.join("catalog.tail")).unwrap();
    repo.config.previous_key = None;
    repo.reopen().await.unwrap();
    repo.admin().await.assert_holds("f", &noise(1, 5000)).await;
    repo.backend.shutdown().await;
    let former_key = crate::Config { key: key(1), ..repo.config.clone() };
    assert!(BlobBackend::open(former_key).await.err().unwrap().to_string().contains("wrong key"));
}

#[tokio::test]
async fn a_catalog_from_before_a_drain_is_refused() {
    let mut repo = Repo::embedded(|_| {}).await;
    let other = repo.config.dir.join("other");
    repo.login("alice").await.put("f", &noise(1, 5000)).await;
    repo.backend.shutdown().await;
    let older = repo.save_catalog();
    repo.reopen().await.unwrap();
    let admin = repo.admin().await;
    admin.upkeep().add_provider(other.to_str().unwrap()).await.unwrap();
    admin.upkeep().drain_provider("packs").await.unwrap();
    repo.backend.shutdown().await;

    repo.put_catalog_back(&older);
    assert!(repo.reopen().await.unwrap_err().to_string().contains("cannot catch up"));
    repo.lose_catalog().await;
    repo.config.providers = vec![other.to_str().unwrap().to_owned()];
    repo.recover().await.unwrap();
    repo.reopen().await.unwrap();
    repo.login("alice").await.assert_holds("f", &noise(1, 5000)).await;
}

#[tokio::test]
async fn a_copy_of_one_provider_is_not_used_beside_the_original_of_another() {
    let place = |config: &crate::Config, name| config.dir.join(name).to_str().unwrap().to_owned();
    let mut repo =
        Repo::embedded(|config| config.providers = vec![place(config, "a"), place(config, "b")]).await;
    repo.backend.shutdown().await;
    let [a, b, copy] = ["a", "b", "copy"].map(|name| place(&repo.config, name));
    assert!(std::process::Command::new("cp").args(["-a", &a, &copy]).status().unwrap().success());
    repo.config.providers = vec![copy];
    assert!(repo.reopen().await.unwrap_err().to_string().contains(&format!("{b} would be used as it is")));
    // With the original gone, it has only moved.
    fs::remove_dir_all(a).unwrap();
    repo.reopen().await.unwrap();
}

#[tokio::test]
async fn opening_refuses_to_create_a_repository_where_the_catalog_is_lost() {
    let mut repo =
        Repo::embedded(|config| config.providers = vec![config.dir.join("a").to_str().unwrap().into()]).await;
    repo.backend.shutdown().await;
    fs::remove_dir_all(repo.catalog_folder()).unwrap();
    repo.config.providers.clear();
    assert!(repo.reopen().await.unwrap_err().to_string().contains("`blobferry recover`"));
    fs::remove_file(repo.config.dir.join("catalog.tail")).unwrap();
    repo.reopen().await.unwrap();
}

#[tokio::test]
async fn the_error_for_a_damaged_label_shows_the_correct_label() {
    let mut repo = Repo::embedded(|_| {}).await;
    repo.backend.shutdown().await;
    let label = repo.config.dir.join("packs/repository");
    fs::write(&label, "damaged").unwrap();
    let refusal = repo.reopen().await.unwrap_err().to_string();
    assert!(refusal.contains("malformed"), "{refusal}");
    fs::write(label, refusal.rsplit_once(": ").unwrap().1).unwrap();
    repo.reopen().await.unwrap();
}

#[tokio::test]
async fn damage_to_any_catalog_page_is_harmless_or_its_error_says_how_to_recover() {
    let mut repo = Repo::embedded(|_| {}).await;
    repo.login("alice").await.put("f", &noise(1, 8 * MIB)).await;
    // With the pack that it logs, there is enough for the collection to flush.
    repo.login("alice").await.put("small", &noise(3, 300_000)).await;
    repo.collect().await;
    repo.login("alice").await.put("g", &noise(2, MIB)).await;
    repo.backend.shutdown().await;
    let (whole, provider) = (repo.save_catalog(), repo.config.dir.join("packs/journal"));
    let journal: Vec<_> =
        files_in(&provider).into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect();
    let pages = whole.iter().enumerate().flat_map(|(file, (_, content))| {
        let pages = content.chunks(4096).enumerate().filter(|(_, page)| page.iter().any(|byte| *byte != 0));
        pages.map(move |(number, page)| (file, number, page.len()))
    });
    let mut failures = 0;
    for (file, number, length) in pages {
        let mut damaged = whole.clone();
        damaged[file].1[number * 4096..][..length].copy_from_slice(&noise(number as u64, length));
        repo.put_catalog_back(&damaged);
        files_in(&provider).into_iter().for_each(|path| fs::remove_file(path).unwrap());
        journal.iter().for_each(|(content, path)| fs::write(path, content).unwrap());
        let read = async {
            repo.reopen().await?;
            Session(repo.backend.login(&User::new("alice")).await?).get("g").await
        };
        match read.await {
            Ok(content) => assert!(content == noise(2, MIB)),
            Err(error) => {
                assert!(
                    error.to_string().contains("`blobferry recover`"),
                    "{:?}, page {number}: {error}",
                    whole[file].0
                );
                failures += 1;
            }
        }
        repo.backend.shutdown().await;
    }
    assert!(failures > 5, "{failures}");
}

#[tokio::test]
async fn packs_that_a_cleanly_stopped_server_never_indexed_are_garbage_and_not_unknown() {
    let mut repo = Repo::embedded(|config| config.pack_size = MIB).await;
    let upload = repo.login("alice").await.begin("f", WriteMode::Replace).await.unwrap();
    send(&*upload, 0, &noise(1, 8 * MIB)).await.unwrap();
    while repo.packs().is_empty() {
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    repo.reopen().await.unwrap();
    drop(upload);
    assert_eq!(repo.collect().await.unknown_packs, 0);
    assert_eq!(repo.pack_bytes(), 0);
}
