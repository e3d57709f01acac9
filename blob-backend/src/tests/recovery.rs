//! Recovery from providers that are damaged, missing or wrong.

use std::{fs, num::NonZero, time::SystemTime};

use blobferry_dsi::{ErrorKind, WriteMode};

use super::fixture::{MIB, Repo, files_ending, files_in, flip_a_bit, noise};
use crate::{BlobBackend, Config, MasterKey, RecoverOptions};

/// A store on the folders `a` and `b` that has lost its catalog. Its files `0` to `3` each have a pack.
async fn lost_on_two_providers(replicas: u8) -> Repo {
    let mut repo = Repo::with(|config| {
        config.providers = ["a", "b"].map(|name| config.dir.join(name).to_str().unwrap().to_owned()).into();
        config.replicas = NonZero::new(replicas);
    })
    .await;
    for seed in 0..4 {
        repo.login("alice").await.put(&seed.to_string(), &noise(seed, 5000)).await;
        repo.ship().await;
    }
    repo.lose_catalog().await;
    repo.config.replicas = None;
    repo
}

async fn assert_whole(repo: &mut Repo) {
    repo.reopen().await.unwrap();
    for seed in 0..4 {
        repo.login("alice").await.assert_holds(&seed.to_string(), &noise(seed, 5000)).await;
    }
}

#[tokio::test]
async fn a_damaged_segment_is_taken_from_another_provider() {
    let mut repo = lost_on_two_providers(1).await;
    for (first, provider) in ["a", "b"].into_iter().enumerate() {
        let segments = files_ending(&repo.config.dir.join(provider), "segment");
        segments.iter().skip(first).step_by(2).for_each(|segment| flip_a_bit(segment));
    }
    assert_eq!(repo.recover().await.unwrap().gap, None);
    assert_whole(&mut repo).await;
}

#[tokio::test]
async fn a_gap_in_the_journal_stops_a_recovery_until_the_loss_is_accepted() {
    let mut repo = Repo::embedded(|_| {}).await;
    let user = repo.login("alice").await;
    let half_zeroed = [&noise(1, MIB)[..MIB / 2], &[0; MIB / 2]].concat();
    user.put("f", &noise(1, MIB)).await;
    user.write("f", WriteMode::Patch(MIB as u64 / 2), &vec![0; MIB / 2].into()).await.unwrap();
    repo.ship().await;
    let before_gap = SystemTime::now();
    user.put("lost", &noise(2, 5000)).await;
    repo.ship().await;
    let gap = files_ending(&repo.config.dir, "segment").pop().unwrap();
    user.versioned().prune(&user.path("f"), 2).await.unwrap();
    assert!(repo.collect().await.bytes_moved > 0);
    repo.lose_catalog().await;
    fs::remove_file(gap).unwrap();

    let provider = files_in(&repo.config.dir.join("packs"));
    let refusal = repo.recover().await.unwrap_err();
    assert!(
        refusal.kind() == ErrorKind::Damaged && refusal.to_string().contains("--accept-loss"),
        "{refusal}"
    );
    assert_eq!(files_in(&repo.config.dir.join("packs")), provider);
    assert!(repo.reopen().await.unwrap_err().to_string().contains("has not finished"));

    let options = RecoverOptions { accept_loss: true, ..RecoverOptions::default() };
    let recovered = BlobBackend::recover(repo.config.clone(), options).await.unwrap();
    assert!(recovered.gap.is_some() && recovered.time < before_gap, "{recovered:?}");
    assert_eq!(recovered.damaged.named, [("/home/alice/f".to_owned(), 1)]);
    repo.reopen().await.unwrap();
    let user = repo.login("alice").await;
    assert_eq!(user.names("").await, ["f"]);
    user.assert_holds("f", &half_zeroed).await;
}

#[tokio::test]
async fn recovery_finds_a_provider_that_was_not_given() {
    let mut repo = lost_on_two_providers(1).await;
    repo.config.providers.pop();
    assert!(repo.recover().await.unwrap().providers_left_out.is_empty());
    assert_whole(&mut repo).await;
}

#[tokio::test]
async fn a_provider_with_the_only_copies_is_given_up_only_on_request() {
    let mut repo = lost_on_two_providers(1).await;
    fs::remove_dir_all(repo.config.providers.pop().unwrap()).unwrap();
    assert!(repo.recover().await.unwrap_err().to_string().contains("--lost b"));
    repo.config.lost_providers = vec!["typo".to_owned()];
    assert!(repo.recover().await.unwrap_err().to_string().contains("no provider of that name"));
    repo.config.lost_providers = vec!["b".to_owned()];
    assert_eq!(repo.recover().await.unwrap().damaged.count, 2);
}

#[tokio::test]
async fn a_recovery_from_a_copy_leaves_the_originals_alone() {
    let mut repo = lost_on_two_providers(2).await;
    let [original, copy] = ["b", "copy"].map(|name| repo.config.dir.join(name));
    fs::rename(repo.config.dir.join("a"), &copy).unwrap();
    let untouched = files_in(&original);
    repo.config.providers = vec![copy.to_str().unwrap().to_owned()];
    assert_eq!(repo.recover().await.unwrap().providers_left_out, [original.to_str().unwrap()]);
    assert_whole(&mut repo).await;
    repo.collect().await;
    assert_eq!(files_in(&original), untouched);
}

#[tokio::test]
async fn wrong_arguments_and_a_dry_run_write_nothing() {
    let mut repo = Repo::embedded(|config| config.key = Some(MasterKey::new([1; 32]))).await;
    let (other, config) = (Repo::embedded(|_| {}).await, repo.config.clone());
    let place = |repo: &Repo, name| repo.config.dir.join(name).to_str().unwrap().to_owned();
    let providers = |providers| Config { providers, ..config.clone() };
    repo.lose_catalog().await;
    let files = files_in(&config.dir);
    for (config, cause) in [
        (Config { key: None, ..config.clone() }, "give its key file"),
        (Config { key: Some(MasterKey::new([2; 32])), ..config.clone() }, "wrong key"),
        (providers(vec![place(&repo, "typo")]), "it has no label"),
        (providers(vec![place(&repo, "packs"), place(&other, "packs")]), "another repository"),
    ] {
        let error = BlobBackend::recover(config, RecoverOptions::default()).await.unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    BlobBackend::recover(config.clone(), RecoverOptions { dry_run: true, ..RecoverOptions::default() })
        .await
        .unwrap();
    assert_eq!(files_in(&config.dir), files);
    repo.recover().await.unwrap();
    assert_eq!(repo.recover().await.unwrap_err().kind(), ErrorKind::AlreadyExists);
}
