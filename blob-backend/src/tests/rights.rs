//! What a sharer and a revoked user can and cannot do.

mod costs;
mod pins;
mod setup;

use std::{num::NonZero, time::Duration};

use blobferry_dsi::{
    ErrorKind::{Conflict, NotFound, PermissionDenied, QuotaExceeded},
    Policy, Result, Terms, UploadOptions, WriteMode,
    layout::Access,
};

use self::setup::{mkdir, share, shared_folder};
use super::fixture::{MIB, Session, noise, send};

async fn keep(owner: &Session, name: &str, last: u64, hours: Option<u64>) {
    let mut policy = Policy::default();
    (policy.keep_last, policy.keep_for) = (NonZero::new(last), hours.map(Duration::from_hours));
    owner.versioned().set_policy(&owner.path(name), policy).await.unwrap();
}

async fn put_three_versions(user: &Session, name: &str) {
    for seed in 1..=3 {
        user.put(name, &noise(seed, 100)).await;
    }
}

#[tokio::test]
async fn no_write_of_a_sharer_purges_a_deleted_file() {
    let (_repo, alice, bob) = shared_folder().await;
    for (seed, name) in [(1, "outside"), (2, "d/f")] {
        alice.put(name, &noise(seed, MIB)).await;
        alice.0.remove_file(&alice.path(name)).await.unwrap();
    }
    let (big, versions) = (noise(3, 3 * MIB / 2), bob.versioned());
    bob.put("big", &big).await;
    let resumed = async || {
        let upload = bob.begin("../alice/d/resumed", WriteMode::Replace).await?;
        send(&*upload, 0, &big.slice(..4096)).await?;
        upload.checkpoint().await.and(upload.checkpoint().await).unwrap();
        let mut options = UploadOptions::default();
        options.resume = Some([0..4096; 1].into());
        let upload = bob.0.upload(&alice.path("d/resumed"), options).await.unwrap();
        send(&*upload, 4096, &big.slice(4096..)).await?;
        upload.checkpoint().await.and(upload.checkpoint().await).map(drop)
    };
    let mut refusals = vec![resumed().await];
    for name in ["d/new", "d/f"] {
        let (from, to) = (bob.path("big"), alice.path(name));
        refusals.push(bob.write(to.as_str(), WriteMode::Replace, &big).await.map(drop));
        refusals.push(versions.clone_file(&from, &to, Terms::default()).await.map(drop));
        refusals.push(versions.merge(&from, 0..u64::MAX, &to, None, Terms::default()).await.map(drop));
    }
    for refusal in refusals.into_iter().map(Result::unwrap_err) {
        assert_eq!(refusal.kind(), QuotaExceeded);
        assert!(refusal.to_string().contains("only the owner can make room"), "{refusal}");
    }
    alice.assert_holds(".versions/outside/1", &noise(1, MIB)).await;
    alice.assert_holds("d/.versions/f/1", &noise(2, MIB)).await;

    alice.put("d/new", &big).await;
    assert_eq!(alice.names(".versions").await, [""; 0]);
}

#[tokio::test]
async fn a_rollback_by_a_sharer_purges_nothing() {
    let (_repo, alice, bob) = shared_folder().await;
    for (seed, name) in [(1, "outside"), (2, "d/f"), (3, "d/f")] {
        alice.put(name, &noise(seed, MIB - 4096)).await;
    }
    alice.0.remove_file(&alice.path("outside")).await.unwrap();
    let refusal = bob.versioned().rollback(&alice.path("d/f"), 1, Terms::default()).await.unwrap_err();
    assert_eq!(refusal.kind(), QuotaExceeded);
    assert_eq!(alice.names(".versions").await, ["outside"]);
}

#[tokio::test]
async fn files_that_a_sharer_deletes_or_replaces_are_not_purged_for_room() {
    let (repo, alice, bob) = shared_folder().await;
    for (seed, name) in [(1, "d/deleted"), (2, "d/replaced")] {
        alice.put(name, &noise(seed, MIB)).await;
    }
    put_three_versions(&bob, "../alice/d/other").await;
    bob.0.remove_file(&alice.path("d/deleted")).await.unwrap();
    bob.0.rename(&alice.path("d/other"), &alice.path("d/replaced")).await.unwrap();
    for name in ["new", "d/deleted"] {
        let refusal = alice.write(name, WriteMode::Replace, &noise(3, MIB)).await.unwrap_err();
        assert_eq!(refusal.kind(), QuotaExceeded);
    }
    assert_eq!(alice.names("d/.versions").await, ["deleted", "replaced", "replaced~1"]);
    assert!(alice.upkeep().quota("alice").await.unwrap().deleted > 2 << 20);

    assert_eq!(alice.versioned().purge(&alice.path("d")).await.unwrap(), 2);
    assert_eq!(repo.rows(crate::catalog::Space::Trash).await, 0);
    alice.put("new", &noise(3, MIB)).await;
}

#[tokio::test]
async fn a_sharer_cannot_move_a_history_under_a_stricter_retention_rule() {
    let (repo, alice, bob) = shared_folder().await;
    for folder in ["d/sub", "d/one", "d/three", "d/hour"] {
        mkdir(&alice, folder).await;
    }
    for (folder, last, hours) in [("d/one", 1, None), ("d/three", 3, None), ("d/hour", 0, Some(1))] {
        keep(&alice, folder, last, hours).await;
    }
    for name in ["d/f", "d/sub/f", "d/three/f", "d/hour/f", "d/one/f", "d/ruled"] {
        put_three_versions(&alice, name).await;
    }
    alice.put("d/single", &noise(1, 100)).await;
    keep(&alice, "d/ruled", 2, None).await;
    let mv = async |from, to| bob.0.rename(&alice.path(from), &alice.path(to)).await;
    for (from, to) in [
        ("d/f", "d/one/new"),
        ("d/f", "d/one/f"),
        ("d/single", "d/one/f"),
        ("d/sub", "d/one/sub"),
        ("d/three/f", "d/one/new"),
        ("d/three/f", "d/hour/new"),
        ("d/hour/f", "d/three/new"),
        ("d/ruled", "d/three/f"),
    ] {
        assert_eq!(mv(from, to).await.unwrap_err().kind(), PermissionDenied, "{from} to {to}");
    }
    bob.put("../alice/d/upload.part", &noise(4, 100)).await;
    for (from, to) in [
        ("d/upload.part", "d/one/f"),
        ("d/one/f", "d/three/g"),
        ("d/ruled", "d/one/ruled"),
        ("d/three", "d/one/three"),
    ] {
        mv(from, to).await.unwrap();
    }
    alice.0.rename(&alice.path("d/f"), &alice.path("d/one/new")).await.unwrap();
    repo.collect().await;
    assert_eq!(alice.names("d/one/three/.versions/g").await, ["2", "3", "4"]);
    assert_eq!(alice.names("d/one/.versions/ruled").await, ["2", "3"]);
    assert_eq!(alice.names("d/one/.versions/new").await, ["3"]);
}

#[tokio::test]
async fn a_sharer_does_not_merge_the_owners_only_version_into_another_history() {
    let (repo, alice, bob) = shared_folder().await;
    alice.put("d/precious", &noise(1, 100)).await;
    alice.put("d/scratch", &noise(2, 100)).await;
    let replace = async || bob.0.rename(&alice.path("d/precious"), &alice.path("d/scratch")).await;
    keep(&alice, "d/scratch", 1, None).await;
    assert_eq!(replace().await.unwrap_err().kind(), PermissionDenied);
    keep(&alice, "d/scratch", 0, None).await;
    replace().await.unwrap();
    repo.collect().await;
    assert_eq!(alice.names("d/.versions").await, ["scratch", "scratch~1"]);
    alice.assert_holds("d/.versions/scratch/1", &noise(1, 100)).await;
    alice.assert_holds("d/.versions/scratch~1/1", &noise(2, 100)).await;
}

#[tokio::test]
async fn a_folder_that_a_sharer_removes_keeps_its_rule() {
    let (repo, alice, bob) = shared_folder().await;
    mkdir(&alice, "d/archive").await;
    keep(&alice, "d", 1, None).await;
    keep(&alice, "d/archive", 9, None).await;
    put_three_versions(&alice, "d/archive/f").await;
    bob.0.remove_file(&alice.path("d/archive/f")).await.unwrap();
    bob.0.remove_dir(&alice.path("d/archive")).await.unwrap();
    assert_eq!(repo.collect().await.versions_expired, 0);
    mkdir(&bob, "../alice/d/archive").await;
    assert_eq!(repo.collect().await.versions_expired, 0);
    assert_eq!(alice.names("d/archive/.versions/f").await, ["1", "2", "3"]);
}

#[tokio::test]
async fn a_sharer_cannot_swap_a_folder_with_a_rule_for_one_without() {
    let (repo, alice, bob) = shared_folder().await;
    mkdir(&alice, "d/archive").await;
    keep(&alice, "d", 1, None).await;
    keep(&alice, "d/archive", 9, None).await;
    let [archive, other] = ["d/archive", "d/other"].map(|name| alice.path(name));
    bob.0.remove_dir(&archive).await.unwrap();
    bob.0.create_dir(&other).await.unwrap();
    assert_eq!(bob.0.rename(&other, &archive).await.unwrap_err().kind(), PermissionDenied);
    bob.0.create_dir(&archive).await.unwrap();
    put_three_versions(&alice, "d/archive/f").await;
    assert_eq!(repo.collect().await.versions_expired, 0);
}

#[tokio::test]
async fn a_revocation_that_would_not_end_the_access_is_refused_and_names_the_share() {
    let (_repo, alice, bob) = shared_folder().await;
    alice.put("d/f", &noise(1, 100)).await;
    let typo = alice.versioned().share(&alice.path("d/f"), "bbo", None).await.unwrap_err();
    assert_eq!(typo.kind(), NotFound);
    assert!(
        typo.to_string().ends_with("not shared with bbo, but with bob (share of /home/alice/d)"),
        "{typo}"
    );
    for _with_a_share_of_its_own in [false, true] {
        let inside = share(&alice, "d/f", None).await.unwrap_err();
        assert_eq!(inside.kind(), Conflict);
        assert!(inside.to_string().contains("the share of /home/alice/d;"), "{inside}");
        share(&alice, "d/f", Some(Access::Read)).await.unwrap();
    }
    share(&alice, "d", None).await.unwrap();
    share(&alice, "d/f", None).await.unwrap();
    assert_eq!(share(&alice, "d/f", None).await.unwrap_err().kind(), NotFound);
    assert_eq!(bob.get("../alice/d/f").await.unwrap_err().kind(), PermissionDenied);
}
