//! Packs that go missing or are cut short while nobody reads them.

use std::{fs, path::Path};

use blobferry_dsi::{ErrorKind, WriteMode};

use super::fixture::{MIB, Repo, noise, packs_in};

fn cut(pack: &Path, length: usize) {
    fs::File::options().write(true).open(pack).unwrap().set_len(length as u64).unwrap();
}

async fn assert_comes_clean(repo: &Repo) {
    assert_eq!(repo.collect().await.unreadable, 0);
    let report = repo.scrub().await;
    assert!(report.is_clean(), "{report:?}");
}

#[tokio::test]
async fn an_upload_stores_again_what_was_in_a_lost_pack() {
    let losses: [fn(&Path); 3] =
        [|pack| fs::remove_file(pack).unwrap(), |pack| cut(pack, 0), |pack| cut(pack, MIB)];
    for lose in losses {
        let (repo, content) = (Repo::embedded(|_| {}).await, noise(1, 3 * MIB));
        let user = repo.login("alice").await;
        user.put("first", &content).await;
        user.put("duplicate", &content).await;
        lose(&repo.packs()[0]);
        user.put("again", &content).await;
        user.assert_holds("again", &content).await;
        user.assert_holds("first", &content).await;
        assert_comes_clean(&repo).await;
        assert_eq!(repo.packs().len(), 1);
    }
}

#[tokio::test]
async fn an_upload_stores_again_what_is_on_an_unreachable_provider() {
    let repo = Repo::embedded(|config| {
        config.providers = ["a", "b"].map(|name| config.dir.join(name).to_str().unwrap().to_owned()).into();
    })
    .await;
    let (user, content) = (repo.login("alice").await, noise(1, MIB));
    user.put("first", &content).await;
    let holder = repo.config.providers.iter().find(|folder| !packs_in(Path::new(folder)).is_empty());
    fs::remove_dir_all(holder.unwrap()).unwrap();
    user.put("again", &content).await;
    user.assert_holds("again", &content).await;
}

#[tokio::test]
async fn an_upload_that_fails_leaves_the_chunks_of_an_absent_pack_unmarked() {
    let (repo, content) = (Repo::embedded(|_| {}).await, noise(1, MIB));
    let user = repo.login("alice").await;
    user.put("first", &content).await;
    let (provider, aside) = (repo.config.dir.join("packs"), repo.config.dir.join("aside"));
    fs::rename(&provider, &aside).unwrap();
    let refusal = user.write("again", WriteMode::Replace, &content).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unavailable);
    fs::rename(&aside, &provider).unwrap();
    repo.collect().await;
    user.put("again", &content).await;
    assert_eq!(repo.packs().len(), 1);
}

#[tokio::test]
async fn a_map_gives_no_hash_for_chunks_beyond_the_end_of_their_pack() {
    let repo = Repo::embedded(|_| {}).await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, 2 * MIB)).await;
    cut(&repo.packs()[0], MIB);
    let reader = user.deltas().open_chunks(&user.path("f")).await.unwrap();
    for chunk in reader.map(0..u64::MAX, 1000).await.unwrap() {
        let is_readable = reader.chunks(chunk.offset..chunk.offset + 1).await.is_ok();
        assert_eq!(chunk.hash.is_some(), is_readable, "at {}", chunk.offset);
        assert!(is_readable || chunk.offset > MIB as u64 / 2);
    }
}

#[tokio::test]
async fn the_collector_rescues_the_readable_chunks_of_a_truncated_pack() {
    let (repo, content) = (Repo::embedded(|_| {}).await, noise(1, 3 * MIB));
    let user = repo.login("alice").await;
    user.put("whole", &content).await;
    let [head, whole] = ["head", "whole"].map(|name| user.path(name));
    user.put("head", &Default::default()).await;
    user.versioned().merge(&whole, 0..100_000, &head, Some(0), Default::default()).await.unwrap();
    cut(&repo.packs()[0], MIB);
    assert_eq!(repo.scrub().await.damaged.named, [("/home/alice/whole".to_owned(), 1)]);
    assert_eq!(repo.collect().await.unreadable, 1);

    user.versioned().purge(&whole).await.unwrap();
    assert_comes_clean(&repo).await;
    user.assert_holds("head", &content[..100_000]).await;
}

#[tokio::test]
async fn an_open_reader_maps_chunks_again_once_their_pack_is_back() {
    let repo = Repo::embedded(|_| {}).await;
    let user = repo.login("alice").await;
    user.put("f", &noise(1, 1000)).await;
    let (pack, aside) = (repo.packs().remove(0), repo.config.dir.join("aside"));
    let reader = user.deltas().open_chunks(&user.path("f")).await.unwrap();
    for (from, to, is_there) in [(&pack, &aside, false), (&aside, &pack, true)] {
        fs::rename(from, to).unwrap();
        assert_eq!(reader.map(0..1000, 1).await.unwrap()[0].hash.is_some(), is_there);
    }
}
