//! Quotas, and what cannot get around them.

use blobferry_dsi::{ErrorKind::QuotaExceeded, Terms, WriteMode};

use super::fixture::{MIB, Repo, Session, noise, send};

const OVERHEAD: u64 = 512;

async fn repo() -> (Repo, Session) {
    let repo = Repo::with(|config| config.default_quota = Some(3 << 20)).await;
    let alice = repo.login("alice").await;
    (repo, alice)
}

async fn used(user: &Session) -> u64 {
    user.upkeep().quota(user.0.home().name().unwrap()).await.unwrap().used
}

#[tokio::test]
async fn a_version_is_charged_for_its_change_and_for_what_it_shared_with_a_deleted_one() {
    let (repo, alice) = repo().await;
    repo.login("bob").await.put("same", &noise(1, 2 * MIB)).await;
    alice.put("f", &noise(1, 2 * MIB)).await;
    assert_eq!(used(&alice).await, (2 << 20) + OVERHEAD);
    alice.write("f", WriteMode::Append, &noise(2, 1000)).await.unwrap();
    assert_eq!(used(&alice).await, (2 << 20) + 1000 + 2 * OVERHEAD);
    alice.versioned().delete_version(&alice.path("f"), 1).await.unwrap();
    assert_eq!(used(&alice).await, (2 << 20) + 1000 + OVERHEAD);

    let clone = alice.versioned().clone_file(&alice.path("f"), &alice.path("g"), Terms::default()).await;
    assert_eq!(clone.unwrap_err().kind(), QuotaExceeded);
    let overwrite = alice.write("f", WriteMode::Replace, &noise(3, 2 * MIB)).await;
    assert_eq!(overwrite.unwrap_err().kind(), QuotaExceeded);
    alice.versioned().purge(&alice.path("f")).await.unwrap();
    assert_eq!(used(&alice).await, 0);
}

#[tokio::test]
async fn deleted_files_are_charged_until_they_are_purged_for_room() {
    let (_repo, alice) = repo().await;
    for (seed, name) in [(1, "old"), (2, "new")] {
        alice.put(name, &noise(seed, MIB)).await;
        alice.0.remove_file(&alice.path(name)).await.unwrap();
    }
    assert_eq!(alice.upkeep().quota("alice").await.unwrap().deleted, (2 << 20) + 2 * OVERHEAD);
    let hopeless = alice.write("f", WriteMode::Replace, &noise(3, 4 * MIB)).await;
    assert_eq!(hopeless.unwrap_err().kind(), QuotaExceeded);
    assert_eq!(alice.names(".versions").await, ["new", "old"]);
    alice.put("f", &noise(3, MIB)).await;
    assert_eq!(alice.names(".versions").await, ["f", "new"]);

    alice.0.remove_file(&alice.path("f")).await.unwrap();
    alice.put("f", &noise(4, 5 * MIB / 2)).await;
    assert_eq!(used(&alice).await, (5 << 19) + OVERHEAD);
}

#[tokio::test]
async fn unfinished_uploads_are_charged_until_their_name_is_removed() {
    let (_repo, alice) = repo().await;
    let park = async |name| {
        let upload = alice.begin(name, WriteMode::Replace).await?;
        send(&*upload, 0, &noise(1, 2 * MIB)).await?;
        upload.checkpoint().await.and(upload.checkpoint().await)
    };
    park("a").await.unwrap();
    assert_eq!(park("b").await.unwrap_err().kind(), QuotaExceeded);
    assert_eq!(alice.upkeep().quota("alice").await.unwrap().unfinished[0], (alice.path("a"), 2 << 20));
    alice.0.remove_file(&alice.path("a")).await.unwrap();
    park("b").await.unwrap();
    assert_eq!(used(&alice).await, 2 << 20);
}

#[tokio::test]
async fn moving_a_folder_to_another_home_moves_its_charge() {
    let (repo, alice) = repo().await;
    let (bob, admin) = (repo.login("bob").await, repo.admin().await);
    alice.0.create_dir(&alice.path("d")).await.unwrap();
    alice.put("d/f", &noise(1, MIB)).await;
    alice.0.remove_file(&alice.path("d/f")).await.unwrap();
    admin.0.rename(&alice.path("d"), &bob.path("d")).await.unwrap();
    assert_eq!((used(&alice).await, used(&bob).await), (0, (1 << 20) + OVERHEAD));
    bob.put("big", &noise(2, 5 * MIB / 2)).await;
    assert!(bob.names("d/.versions").await.is_empty());
}

#[tokio::test]
async fn bytes_that_a_resume_sends_again_are_charged_once() {
    let (_repo, alice) = repo().await;
    for resume in [None, Some([0..MIB as u64; 1].into())] {
        let (mut options, start) =
            (blobferry_dsi::UploadOptions::default(), if resume.is_some() { MIB } else { 0 });
        options.resume = resume;
        let upload = alice.0.upload(&alice.path("f"), options).await.unwrap();
        send(&*upload, start, &noise(1, 5 * MIB / 2).slice(start..)).await.unwrap();
        upload.checkpoint().await.and(upload.checkpoint().await).unwrap();
    }
    // The chunk at the border counts in full.
    assert!((5 << 19..(5 << 19) + (256 << 10)).contains(&used(&alice).await));
}

#[tokio::test]
async fn restoring_a_deleted_file_does_not_purge_it_for_room() {
    let (_repo, alice) = repo().await;
    for seed in 1..=3 {
        alice.put("f", &noise(seed, MIB - 4096)).await;
    }
    let path = alice.path("f");
    alice.0.remove_file(&path).await.unwrap();
    assert_eq!(
        alice.versioned().rollback(&path, 2, Terms::default()).await.unwrap_err().kind(),
        QuotaExceeded
    );
    alice.assert_holds(".versions/f/1", &noise(1, MIB - 4096)).await;
}

#[tokio::test]
async fn pins_of_purged_files_are_charged_and_new_pins_are_refused_over_the_quota() {
    let (repo, alice) = repo().await;
    let (admin, path) = (repo.admin().await, alice.path("/public/f"));
    for round in 0..3 {
        admin.put("/public/f", &noise(round, 2 * MIB)).await;
        let pin = alice.deltas().pin(&path, "holder", std::time::Duration::from_mins(1)).await;
        assert_eq!(pin.err().map(|error| error.kind()), (round == 2).then_some(QuotaExceeded));
        admin.versioned().purge(&path).await.unwrap();
        repo.collect().await;
    }
}

#[tokio::test]
async fn a_user_over_quota_can_renew_a_pin_and_pin_their_own_commit() {
    let (repo, alice) = repo().await;
    let (bob, path) = (repo.login("bob").await, alice.path("f"));
    alice.put("f", &noise(1, 10)).await;
    alice.versioned().share(&path, "bob", Some(blobferry_dsi::layout::Access::Write)).await.unwrap();
    bob.put("own", &noise(2, 5000)).await;
    let pin = async || bob.deltas().pin(&path, "holder", std::time::Duration::from_mins(1)).await;
    pin().await.unwrap();
    repo.admin().await.upkeep().set_quota("bob", Some(1)).await.unwrap();
    pin().await.unwrap();
    bob.put(path.as_str(), &noise(3, 10)).await;
    pin().await.unwrap();
    for writer in [&bob, &alice] {
        writer.put(path.as_str(), &noise(4, 10)).await;
        assert_eq!(pin().await.unwrap_err().kind(), QuotaExceeded);
    }
}

#[tokio::test]
async fn a_deleted_file_that_may_have_to_make_room_is_not_offered_as_a_base() {
    let (_repo, alice) = repo().await;
    alice.put("f", &noise(1, 5000)).await;
    assert!(alice.deltas().find(5000, None).await.unwrap().is_some());
    alice.0.remove_file(&alice.path("f")).await.unwrap();
    assert_eq!(alice.deltas().find(5000, None).await.unwrap(), None);
}

#[tokio::test]
async fn public_has_a_quota_like_a_home() {
    let (repo, alice) = repo().await;
    let (admin, big) = (repo.admin().await, noise(1, 4 * MIB));
    let write = Some(blobferry_dsi::layout::Access::Write);
    admin.versioned().share(&admin.path("/public"), "alice", write).await.unwrap();
    for user in [&alice, &admin] {
        assert_eq!(
            user.write("/public/f", WriteMode::Replace, &big).await.unwrap_err().kind(),
            QuotaExceeded
        );
    }
    assert!(alice.upkeep().set_quota("/public", Some(u64::MAX)).await.is_err());
    admin.upkeep().set_quota("/public", Some(5 << 20)).await.unwrap();
    alice.put("/public/f", &big).await;
    let quota = alice.upkeep().quota("/public").await.unwrap();
    assert_eq!((quota.limit, quota.used), (Some(5 << 20), (4 << 20) + OVERHEAD));
    admin.put("own", &noise(2, 2 * MIB)).await;
    assert_eq!(
        admin.0.rename(&admin.path("own"), &admin.path("/public/g")).await.unwrap_err().kind(),
        QuotaExceeded
    );
}

#[tokio::test]
async fn unfinished_uploads_are_counted_beyond_those_that_are_listed() {
    let (_repo, alice) = repo().await;
    let names = Vec::from_iter((0..1001).map(|number| number.to_string()));
    let begun = names.iter().map(|name| alice.begin(name, WriteMode::Replace));
    futures::future::try_join_all(begun).await.unwrap();
    let quota = alice.upkeep().quota("alice").await.unwrap();
    assert_eq!((quota.unfinished.len(), quota.unfinished_count), (1000, 1001));
}

#[tokio::test]
async fn a_put_that_is_refused_leaves_no_unfinished_upload_and_one_that_succeeds_ends_the_last() {
    let repo = Repo::with(|config| config.default_quota = Some(50_000)).await;
    let user = repo.login("alice").await;
    let (path, put) =
        (user.path("f"), async |data| user.0.put(&user.path("f"), data, Default::default()).await);
    put(noise(1, 100)).await.unwrap();
    assert_eq!(put(noise(2, 60_000)).await.unwrap_err().kind(), QuotaExceeded);
    assert!(user.0.unfinished(&path).await.unwrap().is_none());

    drop(user.begin("f", WriteMode::Replace).await.unwrap());
    put(noise(2, 60_000)).await.unwrap_err();
    assert!(user.0.unfinished(&path).await.unwrap().is_some());
    put(noise(3, 100)).await.unwrap();
    assert!(user.0.unfinished(&path).await.unwrap().is_none());
    repo.collect().await;
    assert_eq!(repo.rows(crate::catalog::Space::Uploads).await, 0);
}
