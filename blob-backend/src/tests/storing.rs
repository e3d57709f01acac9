//! What is stored, and what it costs.

use std::time::Duration;

use blobferry_chunker::ChunkId;
use blobferry_dsi::WriteMode;
use bytes::Bytes;
use futures::future::try_join_all;

use super::{
    fixture::{MIB, Repo, noise, send},
    hardware::{Machine, Point, boot},
    model::{Site, Subject},
};
use crate::{catalog::Space, engine::packs::ChunkRef};

#[tokio::test]
async fn equal_content_is_stored_once_for_all_users() {
    let repo = Repo::new().await;
    let data = noise(1, 9 * MIB + 17);
    repo.login("alice").await.put("a", &data).await;
    let before = (repo.pack_bytes(), repo.rows(Space::Nodes).await);
    let bob = repo.login("bob").await;
    bob.put("b", &data).await;
    assert_eq!((repo.pack_bytes(), repo.rows(Space::Nodes).await), before);
    bob.assert_holds("b", &data).await;
}

#[tokio::test]
async fn a_new_version_stores_only_what_changed_even_when_data_moves() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    let first = noise(1, 12 * MIB);
    user.put("disk", &first).await;
    let before = repo.pack_bytes();
    let second = Bytes::from([&noise(2, 8192)[..], &first].concat());
    user.put("disk", &second).await;
    assert!(repo.pack_bytes() - before < MIB, "grew by {}", repo.pack_bytes() - before);
    user.assert_holds("disk", &second).await;
    user.assert_holds(".versions/disk/1", &first).await;
}

#[tokio::test]
async fn repeats_are_stored_once_and_text_is_compressed() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    let text: String = (0..100_000).map(|line| format!("line {line} of the same old text\n")).collect();
    let data = Bytes::from([&noise(1, 4 * MIB).repeat(4), text.as_bytes()].concat());
    user.put("f", &data).await;
    assert!(repo.pack_bytes() < 4 * MIB + text.len() / 4, "stored {}", repo.pack_bytes());
    user.assert_holds("f", &data).await;
}

#[tokio::test]
async fn holes_of_any_size_take_no_space() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    user.put("sparse", &vec![0; 9 * MIB].into()).await;
    assert_eq!((repo.pack_bytes(), repo.rows(Space::Nodes).await), (0, 0));

    let far = 1 << 40;
    let metadata = user.write("sparse", WriteMode::Patch(far), &noise(1, 4096)).await.unwrap();
    assert_eq!(metadata.size, far + 4096);
    assert_eq!(repo.rows(Space::Nodes).await, 5);
    let reader = user.0.open(&user.path("sparse")).await.unwrap();
    assert_eq!(reader.data_ranges(0..u64::MAX, 9).await.unwrap(), vec![far..far + 4096; 1]);
    assert_eq!(reader.read(far - 2..far + 2).await.unwrap().concat(), [&[0, 0], &noise(1, 2)[..]].concat());
}

#[tokio::test]
async fn the_order_and_size_of_writes_do_not_change_the_tree() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    let data = noise(1, 9 * MIB);
    user.put("forwards", &data).await;
    let nodes = repo.rows(Space::Nodes).await;
    let upload = user.begin("backwards", WriteMode::Replace).await.unwrap();
    for start in (0..data.len()).step_by(100_001).rev() {
        upload.write(start as u64, data.slice(start..data.len().min(start + 100_001))).await.unwrap();
    }
    upload.commit().await.unwrap();
    assert_eq!(repo.rows(Space::Nodes).await, nodes);
    user.assert_holds("backwards", &data).await;
}

#[tokio::test]
async fn withheld_blocks_do_not_stop_an_upload_larger_than_the_queue() {
    let repo = Repo::with(|config| config.upload_queue_bytes = 8 << 20).await;
    let user = repo.login("alice").await;
    let data = noise(1, 40 * MIB);
    let upload = user.begin("f", WriteMode::Replace).await.unwrap();
    let spans = || (0..data.len()).step_by(4 * MIB);
    for start in spans() {
        send(&*upload, start + 5, &data.slice(start + 5..start + 4 * MIB)).await.unwrap();
    }
    for start in spans() {
        send(&*upload, start, &data.slice(start..start + 5)).await.unwrap();
    }
    upload.commit().await.unwrap();
    user.assert_holds("f", &data).await;
}

#[tokio::test]
async fn an_upload_of_many_batches_leaves_only_its_final_tree() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    let span = |index| Bytes::from([noise(index % 150, 4096), vec![0; 4 * MIB - 4096].into()].concat());
    let upload = user.begin("f", WriteMode::Replace).await.unwrap();
    for index in 0..640 {
        upload.write(index << 22, span(index)).await.unwrap();
    }
    upload.commit().await.unwrap();
    assert_eq!((repo.rows(Space::Chunks).await, repo.rows(Space::Nodes).await), (150, 150 + 10 + 1));
    let reader = user.0.open(&user.path("f")).await.unwrap();
    for index in 0..640 {
        assert_eq!(
            reader.read(index << 22..(index << 22) + 4096).await.unwrap().concat(),
            noise(index % 150, 4096)
        );
    }
}

#[tokio::test]
async fn small_uploads_that_arrive_during_a_pack_write_share_the_next_pack() {
    let machine = Machine::default();
    let store = Subject::new(machine.open(boot::config()).await).await;
    let files: Vec<_> = (0..100).map(|index| (format!("f{index}"), noise(index, 1000))).collect();
    let (first, others) = files.split_first().unwrap();
    // Starts each upload once the one before has its chunk in a pack, and so could have that written.
    let start_others = async {
        let mut uploads = Vec::new();
        for (name, data) in others {
            let (name, data) = (name.clone(), data.clone());
            let (user, chunk) = (store.owner.clone(), ChunkRef { id: ChunkId::of(&data), length: 1000 });
            let upload = tokio::spawn(async move { user.put(&name, &data).await });
            while store.backend.store.packer.find(chunk).is_none() && !upload.is_finished() {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            uploads.push(upload);
        }
        uploads
    };
    let (_, uploads) =
        machine.interleave(store.owner.put(&first.0, &first.1), Point::BeforePackPut, start_others).await;
    try_join_all(uploads).await.unwrap();
    assert_eq!(machine.packs().len(), 2);
    for (name, data) in &files {
        store.owner.assert_holds(name, data).await;
    }
}

#[tokio::test]
async fn unaligned_patches_and_appends_agree_with_a_plain_file() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    let mut random = fastrand::Rng::with_seed(3);
    let mut states = vec![Vec::new()];
    for step in 1..=24 {
        let mut expected = states[step - 1].clone();
        let length = random.usize(1..[100, 70_000, 5 * MIB][step % 3]);
        let data = if step % 5 == 0 { vec![0; length].into() } else { noise(step as u64, length) };
        let at = if step % 4 == 0 { expected.len() } else { random.usize(..9 * MIB) };
        let mode = if step % 4 == 0 { WriteMode::Append } else { WriteMode::Patch(at as u64) };
        assert_eq!(user.write("f", mode, &data).await.unwrap().version, Some(step as u64));
        expected.resize(expected.len().max(at + length), 0);
        expected[at..at + length].copy_from_slice(&data);
        states.push(expected);
    }
    for (number, expected) in states.iter().enumerate().skip(1) {
        user.assert_holds(&format!(".versions/f/{number}"), expected).await;
    }
}

#[tokio::test]
async fn a_span_of_many_tiny_appends_is_defragmented() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    let data = noise(1, 140 * 10);
    for piece in data.chunks(10) {
        user.write("log", WriteMode::Append, &data.slice_ref(piece)).await.unwrap();
    }
    let reader = user.0.open(&user.path("log")).await.unwrap();
    let pieces = reader.read(0..u64::MAX).await.unwrap();
    assert_eq!(pieces.len(), 1 + 140 - 129);
    assert_eq!(pieces.concat(), data);
    user.assert_holds(".versions/log/129", &data[..1290]).await;
}

#[tokio::test]
async fn a_merge_that_would_rebuild_too_many_nodes_is_refused() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, 4 * MIB)).await;
    let merge = async |to: &str, offset| {
        let size = user.0.stat(&user.path("f")).await.unwrap().size;
        user.versioned().merge(&user.path("f"), 0..size, &user.path(to), offset, Default::default()).await
    };
    for _ in 0..27 {
        merge("f", None).await.unwrap();
    }
    for (offset, limit) in [(1, "16 GiB"), (4 << 20, "1024 GiB"), (256 << 20, "65536 GiB")] {
        let error = merge("g", Some(offset)).await.unwrap_err();
        assert!(
            error.kind() == blobferry_dsi::ErrorKind::Invalid && error.to_string().contains(limit),
            "{error}"
        );
    }
    assert_eq!(merge("g", Some(16 << 30)).await.unwrap().size, (512 << 40) + (16 << 30));
}
