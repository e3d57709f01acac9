//! Races, each forced by holding one storage call while something else runs to its end.

use std::time::Duration;

use blobferry_dsi::{ErrorKind, Terms, WriteMode};
use bytes::Bytes;
use futures::{FutureExt, future::join_all, poll};

use super::{
    fixture::{MIB, noise},
    hardware::{Machine, Point, boot},
    model::{Site, Subject},
};
use crate::{Config, catalog::Space};

/// A store with the file `f`, and that file's bytes.
async fn store(config: Config) -> (Machine, Subject, Bytes) {
    let (machine, data) = (Machine::default(), noise(1, MIB));
    let store = Subject::new(machine.open(config).await).await;
    store.owner.put("f", &data).await;
    (machine, store, data)
}

async fn purge(store: &Subject, name: &str) {
    store.owner.versioned().purge(&store.owner.path(name)).await.unwrap();
}

async fn assert_ends_well(machine: &Machine, store: &Subject) {
    store.assert_sound().await;
    store.assert_all_can_be_freed().await;
    assert_eq!(machine.packs(), []);
}

#[tokio::test]
async fn an_upload_stores_again_the_chunks_that_are_freed_after_it_found_them() {
    let (machine, store, data) = store(boot::config()).await;
    purge(&store, "f").await;
    let free = async {
        store.engine.collect().await.unwrap();
        assert_eq!(machine.packs(), []);
    };
    machine.interleave(store.owner.put("g", &data), Point::AfterLookup(Space::Chunks), free).await;
    store.owner.assert_holds("g", &data).await;
    assert_ends_well(&machine, &store).await;
}

#[tokio::test]
async fn the_collector_keeps_chunks_that_an_unfinished_upload_has_referenced() {
    let (machine, store, data) = store(boot::config()).await;
    let packs = machine.packs();
    purge(&store, "f").await;
    let upload = store.owner.begin("g", WriteMode::Replace).await.unwrap();
    upload.write(0, data.clone()).await.unwrap();
    upload.checkpoint().await.unwrap();
    upload.checkpoint().await.unwrap();
    store.engine.collect().await.unwrap();
    upload.commit().await.unwrap();
    assert_eq!(machine.packs(), packs);
    store.owner.assert_holds("g", &data).await;
}

#[tokio::test]
async fn an_upload_uses_no_chunk_of_a_pack_that_is_being_removed() {
    let (machine, store, data) = store(boot::config()).await;
    purge(&store, "f").await;
    let upload = store.owner.put("g", &data);
    machine.interleave(store.engine.collect(), Point::BeforePackDelete, upload).await.0.unwrap();
    store.owner.assert_holds("g", &data).await;
    assert_ends_well(&machine, &store).await;
}

#[tokio::test]
async fn a_clone_in_one_commit_with_the_deletion_of_its_source_is_whole_or_refused() {
    for is_clone_first in [true, false] {
        let (machine, store, data) = store(boot::config()).await;
        let user = &store.owner;
        let (source, to, folder) = (user.path("f"), user.path("g"), user.path("d"));
        let mut clone =
            user.versioned().clone_file(&source, &to, Terms::default()).map(|made| made.map(drop)).boxed();
        let mut delete = user.versioned().purge(&source).map(|purged| purged.map(drop)).boxed();
        let order = if is_clone_first { [&mut clone, &mut delete] } else { [&mut delete, &mut clone] };
        let queue = async {
            for call in order {
                assert!(poll!(call).is_pending());
            }
        };
        machine.interleave(user.0.create_dir(&folder), Point::BeforeSync, queue).await.0.unwrap();
        delete.await.unwrap();
        store.engine.collect().await.unwrap();
        if is_clone_first {
            clone.await.unwrap();
            user.assert_holds("g", &data).await;
        } else {
            assert_eq!(clone.await.unwrap_err().kind(), ErrorKind::NotFound);
            assert_eq!(machine.packs(), []);
        }
        assert_ends_well(&machine, &store).await;
    }
}

#[tokio::test]
async fn a_read_succeeds_if_its_chunks_are_compacted_meanwhile() {
    let (machine, store, data) = store(boot::config()).await;
    let (user, old_pack) = (&store.owner, machine.packs()[0]);
    user.write("f", WriteMode::Patch(0), &vec![0; MIB / 2].into()).await.unwrap();
    user.versioned().prune(&user.path("f"), 2).await.unwrap();
    let compact = async {
        // Only the reader keeps the version now.
        purge(&store, "f").await;
        assert!(store.engine.collect().await.unwrap().bytes_moved > 0);
        assert!(!machine.packs().contains(&old_pack));
    };
    let reader = user.0.open(&user.path("f")).await.unwrap();
    let (read, ()) =
        machine.interleave(reader.read(MIB as u64 / 2..u64::MAX), Point::BeforePackRead, compact).await;
    assert!(read.unwrap().concat() == data[MIB / 2..]);
    drop(reader);
    assert_ends_well(&machine, &store).await;
}

#[tokio::test]
async fn a_version_that_is_freed_while_it_is_opened_is_not_found() {
    let (machine, store, _) = store(boot::config()).await;
    let free = async {
        purge(&store, "f").await;
        store.engine.collect().await.unwrap();
    };
    let path = store.owner.path(".versions/f/1");
    let (opened, ()) =
        machine.interleave(store.owner.0.open(&path), Point::AfterLookup(Space::Versions), free).await;
    assert_eq!(opened.err().map(|error| error.kind()), Some(ErrorKind::NotFound));
}

#[tokio::test]
async fn an_upload_that_stalls_past_its_expiry_fails_and_publishes_nothing() {
    let (machine, store, data) = store(Config { upload_expiry: Duration::ZERO, ..boot::config() }).await;
    let packs = machine.packs();
    let upload = store.owner.begin("f", WriteMode::Append).await.unwrap();
    upload.write(0, noise(2, MIB)).await.unwrap();
    upload.checkpoint().await.unwrap();
    assert!(upload.checkpoint().await.unwrap().contains(&0));
    upload.write(MIB as u64, noise(3, MIB)).await.unwrap();
    let expire = async {
        store.engine.collect().await.unwrap();
        assert_eq!(machine.packs(), packs);
    };
    let (committed, ()) = machine.interleave(upload.commit(), Point::BeforePackPut, expire).await;
    assert!(committed.unwrap_err().to_string().contains("expired"));
    drop(upload);
    store.owner.assert_holds("f", &data).await;
    store.owner.put("g", &noise(3, MIB)).await;
    store.owner.assert_holds("g", &noise(3, MIB)).await;
    assert_ends_well(&machine, &store).await;
}

#[tokio::test]
async fn readers_do_not_wait_for_a_writer() {
    for point in [Point::BeforePackPut, Point::BeforeSync] {
        let (machine, store, data) = store(boot::config()).await;
        let (user, next) = (&store.owner, noise(2, MIB));
        let upload = user.begin("f", WriteMode::Replace).await.unwrap();
        upload.write(0, next.clone()).await.unwrap();
        let read = tokio::time::timeout(Duration::from_secs(60), async {
            user.assert_holds("f", &data).await;
            assert_eq!(user.names(".versions/f").await, ["1"]);
        });
        let (committed, read) = machine.interleave(upload.commit(), point, read).await;
        read.expect("a reader waited");
        committed.unwrap();
        user.assert_holds("f", &next).await;
    }
}

#[tokio::test]
async fn concurrent_appenders_each_get_a_number_and_land_in_its_order() {
    let (machine, store, data) = store(boot::config()).await;
    let updates: Vec<_> = (0..32).map(|seed| noise(seed + 2, 1000 + 777 * seed as usize)).collect();
    // All begin before any commits, so all but one land elsewhere than they expected.
    let uploads = join_all(updates.iter().map(async |update| {
        let upload = store.owner.begin("f", WriteMode::Append).await.unwrap();
        upload.write(0, update.clone()).await.unwrap();
        upload
    }));
    let commits =
        uploads.await.into_iter().map(async |upload| upload.commit().await.unwrap().version.unwrap());
    let mut numbered: Vec<_> = join_all(commits).await.into_iter().zip(updates).collect();
    numbered.sort();
    let mut expected = data.to_vec();
    for (wanted, (number, update)) in (2..).zip(numbered) {
        assert_eq!(number, wanted);
        expected.extend_from_slice(&update);
        store.owner.assert_holds(&format!(".versions/f/{number}"), &expected).await;
    }
    assert_ends_well(&machine, &store).await;
}
