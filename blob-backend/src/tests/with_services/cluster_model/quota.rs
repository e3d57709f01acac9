//! A second user, whose uploads race for the last room under a quota.

use std::collections::BTreeSet;

use blobferry_dsi::{ErrorKind, UploadOptions};
use fastrand::Rng;
use futures::future::join_all;

use super::{
    OWNER,
    cluster::{Cluster, SERVERS},
    content::{CHUNK_SIZE, new_chunk},
    requests,
};

pub(super) const USER: &str = "bob";
/// What each of the user's files costs: one chunk, and one version.
const FILE_CHARGE: u64 = CHUNK_SIZE as u64 + 512;
/// Each file takes so large a part of this that no overshoot is allowed.
const LIMIT: u64 = 5 * FILE_CHARGE;

/// The other user gets a quota that is never reached, since that may be checked in another way.
pub(super) async fn set_limits(cluster: &Cluster) {
    let admin = cluster.observer.admin().await;
    for (user, limit) in [(USER, LIMIT), (OWNER, 1 << 30)] {
        admin.upkeep().set_quota(user, Some(limit)).await.unwrap();
    }
}

/// Frees some room, and then uploads a file through each of some servers at once.
pub(super) async fn race(cluster: &Cluster, rng: &mut Rng, round: u64) {
    let user = cluster.observer.login(USER).await;
    let mut files = user.names("").await;
    rng.shuffle(&mut files);
    for file in files.split_off(files.len().saturating_sub(rng.usize(..3))) {
        // An upload that needs the room of a deleted file purges it.
        match rng.bool() {
            true => user.0.remove_file(&user.path(&file)).await.unwrap(),
            false => drop(user.versioned().purge(&user.path(&file)).await.unwrap()),
        }
    }
    let before = user.upkeep().quota(USER).await.unwrap();

    let upload = async |index: usize| {
        let (server, file, content) =
            (&cluster.servers[index], format!("{round}-{index}"), vec![new_chunk(round)]);
        let upload = requests::upload(&server.limited_user, &file, &content, UploadOptions::default());
        let answer = server.answer(upload).await.map(|answer| answer.map(drop));
        println!("  server {index}: {USER}'s upload of {file} gave {answer:?}");
        (file, content, answer)
    };
    let uploads = join_all((rng.usize(..2)..SERVERS).map(upload)).await;

    let all_fit = before.used - before.deleted + uploads.len() as u64 * FILE_CHARGE <= LIMIT;
    let (mut files, mut found) = (BTreeSet::from_iter(files), BTreeSet::from_iter(user.names("").await));
    for (file, content, answer) in uploads {
        match answer {
            Some(Ok(())) => {
                assert_eq!(requests::read(&user, &file).await.unwrap(), (1, content));
                files.insert(file);
            }
            Some(Err(refusal)) => {
                assert!(refusal == ErrorKind::QuotaExceeded && !all_fit, "{refusal:?} at {before:?}")
            }
            // It may or may not have been published.
            None => drop(found.remove(&file)),
        }
    }
    assert_eq!(found, files);
    let charged = user.upkeep().usage(&user.0.home()).await.unwrap().charged_bytes;
    assert!(charged <= LIMIT, "{USER} holds {charged} bytes, and may hold {LIMIT}");
    // What a killed server has left would otherwise fill the quota.
    for (path, _) in before.unfinished {
        let removed = user.0.remove_file(&path).await.map_err(|error| error.kind());
        assert!(matches!(removed, Ok(()) | Err(ErrorKind::NotFound)), "{removed:?}");
    }
}
