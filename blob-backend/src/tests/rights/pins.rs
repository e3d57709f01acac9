//! A pin keeps a version, and gives no right to it.

use std::time::Duration;

use blobferry_dsi::{ErrorKind::PermissionDenied, StorePath, Terms, layout::Access};

use super::setup::{mkdir, share, shared_folder};
use crate::{
    catalog::Space,
    tests::fixture::{Session, noise},
};

async fn pin(user: &Session, source: &StorePath) -> StorePath {
    user.deltas().pin(source, "holder", Duration::from_hours(1)).await.unwrap()
}

async fn assert_closed(user: &Session, pin: &StorePath) {
    let refusals = [
        user.get(pin.as_str()).await.map(drop),
        user.deltas().open_chunks(pin).await.map(drop),
        user.versioned().clone_file(pin, &user.path("clone"), Terms::default()).await.map(drop),
        user.deltas().pin(pin, "renewed", Duration::from_hours(1)).await.map(drop),
    ];
    assert_eq!(refusals.map(|refusal| refusal.unwrap_err().kind()), [PermissionDenied; 4]);
}

#[tokio::test]
async fn a_revoked_user_cannot_read_a_pin_of_a_purged_file() {
    let (repo, alice, bob) = shared_folder().await;
    share(&alice, "d", None).await.unwrap();
    for (shared, is_revoked_first) in [("d", true), ("d", false), ("d/e/f", true), ("d/e/f", false)] {
        mkdir(&alice, "d/e").await;
        alice.put("d/e/f", &noise(1, 100)).await;
        share(&alice, shared, Some(Access::Read)).await.unwrap();
        let file = alice.path("d/e/f");
        let (his, hers) = (pin(&bob, &file).await, pin(&alice, &file).await);
        if is_revoked_first {
            share(&alice, shared, None).await.unwrap();
        }
        alice.versioned().purge(&file).await.unwrap();
        alice.0.remove_dir(&alice.path("d/e")).await.unwrap();
        repo.collect().await;
        if !is_revoked_first {
            bob.assert_holds(his.as_str(), &noise(1, 100)).await;
            assert_eq!(alice.versioned().shares(9).await.unwrap()[0].path, alice.path(shared));
            share(&alice, shared, None).await.unwrap();
        }
        assert_closed(&bob, &his).await;
        alice.assert_holds(hers.as_str(), &noise(1, 100)).await;
    }
}

#[tokio::test]
async fn the_shares_of_a_purged_file_go_with_its_last_pin() {
    let (repo, alice, bob) = shared_folder().await;
    alice.put("f", &noise(1, 100)).await;
    share(&alice, "f", Some(Access::Read)).await.unwrap();
    let pin = pin(&bob, &alice.path("f")).await;
    alice.versioned().purge(&alice.path("f")).await.unwrap();
    alice.put("f", &noise(2, 100)).await;
    assert_eq!(bob.get("../alice/f").await.unwrap_err().kind(), PermissionDenied);
    bob.deltas().unpin(&pin, "holder").await.unwrap();
    repo.collect().await;
    assert_eq!((repo.rows(Space::FormerPlaces).await, repo.rows(Space::Shares).await), (0, 1));
}
