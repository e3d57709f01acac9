//! `Storage::put`.

use super::support::{Fixture, Session, failure, noise};
use crate::{
    ErrorKind::{Invalid, IsADirectory, NotFound, PermissionDenied},
    MAX_PUT_LEN, Metadata, Result, UploadOptions,
    WriteMode::{self, Append, Patch, Replace},
};

async fn put(user: &Session, path: &str, mode: WriteMode, data: &[u8]) -> Result<Metadata> {
    user.0.put(&user.at(path), data.to_vec().into(), UploadOptions { mode, ..UploadOptions::default() }).await
}

pub async fn a_put_stores_a_whole_file_in_each_write_mode(Fixture { alice, .. }: &Fixture) {
    for length in [MAX_PUT_LEN, 1, 4097, 0] {
        let data = noise(1, length);
        let stored = put(alice, "file", Replace, &data).await.unwrap();
        assert_eq!(stored, alice.describe("file").await.unwrap());
        alice.expect("file", &data).await;
    }
    put(alice, "file", Append, b"one two").await.unwrap();
    put(alice, "file", Patch(4), b"three").await.unwrap();
    alice.expect("file", b"one three").await;
    assert_eq!(alice.unfinished(&alice.at("file")).await.unwrap(), None);
}

pub async fn a_refused_put_leaves_the_file_as_it_was(Fixture { alice, bob, .. }: &Fixture) {
    alice.put("file", b"old").await;
    alice.mkdir("folder").await.unwrap();
    assert_eq!(failure(put(alice, "file", Replace, &vec![1; MAX_PUT_LEN + 1]).await), Invalid);
    let resume = UploadOptions { resume: Some([0..1; 1].into()), ..UploadOptions::default() };
    assert_eq!(failure(alice.0.put(&alice.at("file"), "new".into(), resume).await), Invalid);
    assert_eq!(failure(put(bob, "../alice/file", Replace, b"new").await), PermissionDenied);
    assert_eq!(failure(put(alice, "folder", Replace, b"new").await), IsADirectory);
    assert_eq!(failure(put(alice, "missing/file", Replace, b"new").await), NotFound);
    alice.expect("file", b"old").await;
    assert_eq!(alice.names(".").await, ["file", "folder"]);
}
