//! Retention, expiry, and the space that comes back.

use std::{
    num::NonZero,
    time::{Duration, SystemTime},
};

use blobferry_dsi::{Policy, WriteMode};

use super::fixture::{MIB, Repo, noise};
use crate::catalog::Space;

#[tokio::test]
async fn retention_is_inherited_and_keeps_what_either_rule_keeps() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    user.0.create_dir(&user.path("d")).await.unwrap();
    for seed in 0..4 {
        for name in ["d/counted", "d/young", "d/timed", "free"] {
            user.put(name, &noise(seed, 100)).await;
        }
    }
    let (hour, none) = (Some(Duration::from_hours(1)), Some(Duration::ZERO));
    for (name, keep_last, keep_for) in [("d", 2, None), ("d/young", 1, hour), ("d/timed", 0, none)] {
        let mut policy = Policy::default();
        (policy.keep_last, policy.keep_for) = (NonZero::new(keep_last), keep_for);
        user.versioned().set_policy(&user.path(name), policy).await.unwrap();
    }
    assert_eq!(repo.collect().await.versions_expired, 5);
    assert_eq!(user.names("d/.versions/counted").await, ["3", "4"]);
    assert_eq!(user.names("d/.versions/timed").await, ["4"]);
    assert_eq!(
        (user.names("d/.versions/young").await.len(), user.names(".versions/free").await.len()),
        (4, 4)
    );
}

#[tokio::test]
async fn files_use_the_chunk_size_of_their_folder() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    let mut policy = Policy::default();
    policy.chunk_size = Some(4096);
    user.versioned().set_policy(&user.path("."), policy).await.unwrap();
    user.put("f", &noise(1, MIB)).await;
    assert_eq!(repo.rows(Space::Chunks).await, 256);
}

#[tokio::test]
async fn deleted_files_and_folders_are_purged_when_they_expire() {
    let mut repo = Repo::new().await;
    let user = repo.login("alice").await;
    user.0.create_dir(&user.path("d")).await.unwrap();
    user.put("d/f", &noise(1, MIB)).await;
    user.0.remove_file(&user.path("d/f")).await.unwrap();
    user.0.remove_dir(&user.path("d")).await.unwrap();
    assert_eq!(repo.collect().await.files_purged, 0);
    repo.config.keep_deleted = Duration::ZERO;
    repo.reopen().await.unwrap();
    assert_eq!(repo.collect().await.files_purged, 1);
    assert_eq!(
        (repo.rows(Space::Deleted).await, repo.rows(Space::Trash).await, repo.pack_bytes()),
        (0, 0, 0)
    );
}

#[tokio::test]
async fn compaction_frees_the_dead_part_of_a_pack_and_merges_small_packs() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, 4 * MIB)).await;
    user.write("f", WriteMode::Patch(MIB as u64), &vec![0; 3 * MIB].into()).await.unwrap();
    for seed in 10..80 {
        user.put(&seed.to_string(), &noise(seed, 100)).await;
    }
    user.versioned().prune(&user.path("f"), 2).await.unwrap();
    repo.collect().await;
    assert_eq!(repo.packs().len(), 1);
    assert!(repo.pack_bytes() < MIB + MIB / 4, "{}", repo.pack_bytes());
    user.assert_holds("f", &[&noise(1, MIB)[..], &vec![0; 3 * MIB]].concat()).await;
    user.assert_holds("42", &noise(42, 100)).await;
    assert!(repo.scrub().await.is_clean());
}

#[tokio::test]
async fn revert_deletes_the_versions_that_one_user_wrote_since_a_time() {
    let repo = Repo::new().await;
    let (alice, admin) = (repo.login("alice").await, repo.admin().await);
    alice.put("f", &noise(1, 100)).await;
    let since = SystemTime::now();
    alice.put("f", &noise(2, 100)).await;
    alice.put("new", &noise(3, 100)).await;
    admin.put("/public/f", &noise(4, 100)).await;
    let expected = [("/home/alice/f".to_owned(), 2), ("/home/alice/new".to_owned(), 1)];
    for dry_run in [true, false] {
        assert_eq!(admin.upkeep().revert("alice", since, dry_run).await.unwrap().named, expected);
    }
    assert_eq!(alice.names(".").await, ["f"]);
    alice.assert_holds("f", &noise(1, 100)).await;
    assert_eq!(alice.put("f", &noise(5, 100)).await.version, Some(3));
}
