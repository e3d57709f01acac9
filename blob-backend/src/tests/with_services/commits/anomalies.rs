//! Pairs of commits that each pass their validation, and must not both take effect as they are; and pairs that
//! must not wait for each other.

use std::sync::{Arc, mpsc};

use blobferry_dsi::{Backend, ErrorKind, Upload, WriteMode};
use bytes::Bytes;

use super::pair::Pair;
use crate::{
    catalog::Space,
    tests::fixture::{Session, noise, send},
};

/// An upload that needs only one more transaction.
pub(super) async fn ready_to_commit(user: &Session, name: &str, data: &Bytes) -> Arc<dyn Upload> {
    // The first upload of a server also registers its packs.
    user.put(&format!("before-{name}"), &Bytes::copy_from_slice(name.as_bytes())).await;
    let upload = user.begin(name, WriteMode::Replace).await.unwrap();
    send(&*upload, 0, data).await.unwrap();
    upload
}

#[tokio::test]
async fn two_servers_that_add_the_same_new_chunk_index_it_once() {
    let (pair, data) = (Pair::new().await, noise(1, 4096));
    // The files have different leaves, so the chunk is all that the commits have in common.
    let shifted = Bytes::from([&[0; 4096], &data[..]].concat());
    let [here, there] = &pair.users;
    let uploads = (ready_to_commit(here, "a", &data).await, ready_to_commit(there, "b", &shifted).await);
    let chunks = pair.servers[0].rows(Space::Chunks).await;
    let (first, second) = pair.race(uploads.0.commit(), uploads.1.commit()).await;
    first.and(second).unwrap();
    assert_eq!(pair.servers[0].rows(Space::Chunks).await, chunks + 1);
    there.assert_holds("a", &data).await;
    here.assert_holds("b", &shifted).await;
    pair.assert_clean().await;
}

#[tokio::test]
async fn of_two_folders_that_move_into_each_other_only_one_does() {
    let pair = Pair::new().await;
    let [here, there] = &pair.users;
    let [a, b, a_in_b, b_in_a] = ["a", "b", "b/a", "a/b"].map(|name| here.path(name));
    here.0.create_dir(&a).await.and(here.0.create_dir(&b).await).unwrap();
    let (first, second) = pair.race(here.0.rename(&a, &a_in_b), there.0.rename(&b, &b_in_a)).await;
    assert_eq!((first.is_ok(), second.unwrap_err().kind()), (true, ErrorKind::NotFound));
    assert_eq!([there.names("").await, there.names("b").await], [["b"], ["a"]]);
}

#[tokio::test]
async fn a_folder_is_either_removed_or_gets_its_new_entry() {
    let pair = Pair::new().await;
    let [here, there] = &pair.users;
    let [folder, inner] = ["d", "d/new"].map(|name| here.path(name));
    here.0.create_dir(&folder).await.unwrap();
    let (removed, created) = pair.race(here.0.remove_dir(&folder), there.0.create_dir(&inner)).await;
    assert_eq!((removed.is_ok(), created.unwrap_err().kind()), (true, ErrorKind::NotFound));

    here.0.create_dir(&folder).await.unwrap();
    let (created, removed) = pair.race(here.0.create_dir(&inner), there.0.remove_dir(&folder)).await;
    assert_eq!((created.is_ok(), removed.unwrap_err().kind()), (true, ErrorKind::DirectoryNotEmpty));
}

#[tokio::test]
async fn only_one_of_two_servers_gets_the_collectors_turn() {
    let pair = Pair::new().await;
    let [first, second] = [0, 1].map(|server| pair.servers[server].backend.store.collector.clone());
    let (second_has_tried, tried) = mpsc::channel();
    let hold_turn = move || {
        let mut second_had_turn = None;
        let wait_for_second = || {
            second_had_turn = tried.recv().ok();
            Ok(())
        };
        first.run_if_idle(wait_for_second).map(|()| second_had_turn)
    };
    let try_turn = move || {
        let mut had_turn = false;
        let note = || {
            had_turn = true;
            Ok(())
        };
        second.run_if_idle(note).map(|()| second_has_tried.send(had_turn))
    };
    let (held, _) = pair
        .race(async { tokio::task::spawn_blocking(hold_turn).await }, async {
            tokio::task::spawn_blocking(try_turn).await
        })
        .await;
    assert_eq!(held.unwrap().unwrap(), Some(false));
}

#[tokio::test]
async fn an_upload_does_not_wait_for_one_to_the_same_folder_and_quota() {
    let pair = Pair::new().await;
    let [here, there] = &pair.users;
    pair.servers[0].admin().await.upkeep().set_quota("alice", Some(1 << 30)).await.unwrap();
    there.put("earlier", &noise(3, 100)).await;
    let (upload, data) = (ready_to_commit(here, "a", &noise(1, 16_384)).await, noise(2, 16_384));
    pair.overtake(upload.commit(), there.put("b", &data)).await.0.unwrap();
    there.assert_holds("a", &noise(1, 16_384)).await;
    pair.assert_clean().await;
}

#[tokio::test]
async fn a_commit_that_ends_after_a_later_one_was_shipped_is_recovered() {
    let mut pair = Pair::new().await;
    let [here, there] = &pair.users;
    let upload = ready_to_commit(here, "late", &noise(1, 100)).await;
    let overtake = async {
        there.put("early", &noise(2, 100)).await;
        pair.servers[1].ship().await;
    };
    pair.overtake(upload.commit(), overtake).await.0.unwrap();
    pair.servers[1].ship().await;
    pair.servers[1].backend.shutdown().await;
    let repo = &mut pair.servers[0];
    repo.lose_catalog().await;
    repo.recover().await.unwrap();
    repo.reopen().await.unwrap();
    repo.login("alice").await.assert_holds("late", &noise(1, 100)).await;
    assert!(repo.scrub().await.is_clean());
}
