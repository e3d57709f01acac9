//! What the storage handle adds beside refusals: scopes in answers, time limits, metrics and audit.

use std::{
    future::pending,
    ops::Range,
    sync::Arc,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use blobferry_access::{Action, Audit, Scope};
use blobferry_dsi::{
    Algorithm, Backend, ByteRanges, ErrorKind, FileKind, Listing, Metadata, Reader, Result, Storage,
    StorePath, Terms, Unfinished, Upload, UploadOptions, User,
};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::fixture::{Fixture, path};

async fn put(storage: &Arc<dyn Storage>, name: &str, content: &'static str) -> Result<Metadata> {
    storage.put(&storage.home().resolve(name)?, content.into(), UploadOptions::default()).await
}

#[track_caller]
fn failure<T>(result: Result<T>) -> ErrorKind {
    result.err().expect("the call should have failed").kind()
}

#[tokio::test]
async fn a_scope_of_one_file_covers_its_versions_only_where_there_are_versions() {
    let (blob, posix) = (Fixture::blob(|_| {}).await, Fixture::posix().await);
    let scope = Scope::only([(Action::Read, path("/home/alice/disk"))]);
    let alice = blob.log_in("alice").await;
    for name in ["disk", "other"] {
        put(alice.storage(), name, "data").await.unwrap();
    }
    let scoped = blob.log_in_with("alice", scope.clone()).await;
    scoped.storage().open(&path("/home/alice/.versions/disk/1")).await.unwrap();
    for outside in ["/home/alice/.versions/other/1", "/home/alice/.versions"] {
        assert_eq!(failure(scoped.storage().stat(&path(outside)).await), ErrorKind::PermissionDenied);
    }

    let alice = posix.log_in("alice").await;
    alice.storage().create_dir(&path("/home/alice/.versions")).await.unwrap();
    put(alice.storage(), ".versions/disk", "another file").await.unwrap();
    let scoped = posix.log_in_with("alice", scope).await;
    assert_eq!(
        failure(scoped.storage().open(&path("/home/alice/.versions/disk")).await),
        ErrorKind::PermissionDenied
    );
}

#[tokio::test]
async fn answers_leave_out_what_lies_outside_the_scope() {
    let fixture = Fixture::blob(|_| {}).await;
    let (secret, open) = (path("/home/admin/secret"), path("/home/admin/open"));
    let scope = Scope::only([(Action::Read, open.clone()), (Action::Write, open.clone())]);
    let (whole, scoped) = (fixture.log_in("admin").await, fixture.log_in_with("admin", scope).await);
    put(whole.storage(), "open", "1").await.unwrap();
    put(whole.storage(), "secret", "12345").await.unwrap();
    let _running = whole.storage().upload(&secret, UploadOptions::default()).await.unwrap();
    for (login, sees_all) in [(&whole, true), (&scoped, false)] {
        let storage = login.storage();
        assert_eq!(storage.deltas().unwrap().find(5, None).await.unwrap().is_some(), sees_all);
        assert_eq!(storage.unfinished(&secret).await.unwrap().is_some(), sees_all);
        assert_eq!(storage.upkeep().unwrap().usage(&open).await.unwrap().store.is_some(), sees_all);
        assert_eq!(storage.versioned().unwrap().diff(&open, &secret, 0, 9).await.is_ok(), sees_all);
        assert_eq!(storage.versioned().unwrap().diff(&secret, &open, 0, 9).await.is_ok(), sees_all);
    }
    let (stripes, deltas) = (scoped.storage().stripes().unwrap(), scoped.storage().deltas().unwrap());
    assert_eq!(failure(stripes.join(&secret, b"ticket").await), ErrorKind::PermissionDenied);
    let pin = whole.storage().deltas().unwrap().pin(&secret, "vm", Duration::from_secs(60)).await.unwrap();
    assert_eq!(failure(deltas.open_chunks(&pin).await), ErrorKind::PermissionDenied);
    assert_eq!(failure(deltas.unpin(&pin, "vm").await), ErrorKind::PermissionDenied);
}

#[tokio::test]
async fn making_a_folder_that_one_may_only_read_says_that_it_exists() {
    let fixture = Fixture::posix().await;
    let visitor = fixture.log_in("anonymous").await;
    assert_eq!(failure(visitor.storage().create_dir(&path("/public")).await), ErrorKind::AlreadyExists);
    assert_eq!(
        failure(visitor.storage().create_dir(&path("/public/new")).await),
        ErrorKind::PermissionDenied
    );
}

#[tokio::test]
async fn calls_are_counted_by_their_outcome() {
    let fixture = Fixture::posix().await;
    let alice = fixture.log_in("alice").await;
    for name in ["a", "b", "/public/c", "missing/d"] {
        let _ = put(alice.storage(), name, "data").await;
    }
    let metrics = fixture.access.metrics().to_text();
    for line in [
        r#"{call="put",result="complete"} 2"#,
        r#"{call="put",result="refused"} 1"#,
        r#"{call="put",result="denied"} 1"#,
    ] {
        assert!(metrics.contains(&format!("blobferry_storage_calls_total{line}")), "{metrics}");
    }
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// The only test that sets a subscriber. It is global, since `tracing` caches for all threads whether
/// anyone listens; the records of other tests are told apart by the name of the user.
#[tokio::test]
async fn changes_are_logged_unasked_unless_the_protocol_logs_its_requests() {
    let log = Log::default();
    let writer = log.clone();
    tracing_subscriber::fmt().json().flatten_event(true).with_writer(move || writer.clone()).init();
    let fixture = Fixture::blob(|_| {}).await;
    let records = async |audit| {
        let login = fixture.try_log_in("audited", audit, |_| {}).await.unwrap();
        let (storage, file, copy) = (login.storage(), path("/home/audited/a"), path("/home/audited/b"));
        storage.upload(&file, UploadOptions::default()).await.unwrap().commit().await.unwrap();
        storage.versioned().unwrap().clone_file(&file, &copy, Terms::default()).await.unwrap();
        storage.upkeep().unwrap().set_quota("audited", None).await.unwrap_err();
        storage.remove_file(&copy).await.unwrap();
        let text = String::from_utf8(std::mem::take(&mut *log.0.lock())).unwrap();
        let describe = |line| {
            let record: serde_json::Value = serde_json::from_str(line).unwrap();
            let fields = ["message", "command", "path", "result"].map(|name| record[name].as_str());
            fields.into_iter().flatten().collect::<Vec<_>>().join(" ")
        };
        text.lines().filter(|line| line.contains("audited")).map(describe).collect::<Vec<_>>()
    };
    let expected = [
        r#"operation "upload /home/audited/a" complete"#,
        r#"operation "commit /home/audited/a" complete"#,
        r#"operation "clone /home/audited/a to /home/audited/b" complete"#,
        r#"operation "set the quota of audited to None" only administrators can do this"#,
        "removed a file /home/audited/b",
    ];
    assert_eq!(records(Audit::EachCall).await, expected);
    assert_eq!(records(Audit::EachRequest).await, expected[4..]);
}

#[tokio::test(start_paused = true)]
async fn every_call_to_a_hung_backend_times_out_but_a_checksum() {
    let hung = Hung(Metadata::new(FileKind::File, String::new()));
    let fixture = Fixture::over(Arc::new(hung), tempfile::tempdir().unwrap(), |_| {});
    let (login, file) = (fixture.log_in("alice").await, &path("/file"));
    let storage = login.storage();
    let (reader, mut listing) = (storage.open(file).await.unwrap(), storage.list(file).await.unwrap());
    let upload = storage.upload(file, UploadOptions::default()).await.unwrap();
    for outcome in [
        storage.stat(file).await.map(drop),
        storage.list_after(file, "", 1).await.map(drop),
        storage.create_dir(file).await,
        storage.remove_dir(file).await,
        storage.remove_file(file).await,
        storage.rename(file, file).await,
        storage.set_modified(file, SystemTime::now()).await,
        storage.set_mode(file, 0).await,
        storage.unfinished(file).await.map(drop),
        put(storage, "file", "data").await.map(drop),
        listing.try_next().await.map(drop),
        reader.read(0..1).await.map(drop),
        upload.write(0, "data".into()).await,
        upload.checkpoint().await.map(drop),
        upload.commit().await.map(drop),
    ] {
        assert_eq!(outcome.unwrap_err().to_string(), "no answer within 600s");
    }
    assert!(timeout(Duration::from_hours(9), storage.checksum(file, Algorithm::Md5, 0..1)).await.is_err());
    assert!(fixture.access.metrics().to_text().contains(r#"{call="commit",result="failed"} 1"#));
}

/// A backend that opens files, uploads and listings, and never answers anything else.
#[derive(Clone)]
struct Hung(Metadata);

#[async_trait]
impl Backend for Hung {
    async fn login(&self, _: &User) -> Result<Arc<dyn Storage>> {
        Ok(Arc::new(self.clone()))
    }
}

#[rustfmt::skip]
#[async_trait]
impl Storage for Hung {
    fn home(&self) -> StorePath { StorePath::root() }
    async fn list(&self, _: &StorePath) -> Result<Listing> { Ok(futures::stream::pending().boxed()) }
    async fn open(&self, _: &StorePath) -> Result<Arc<dyn Reader>> { Ok(Arc::new(self.clone())) }
    async fn upload(&self, _: &StorePath, _: UploadOptions) -> Result<Arc<dyn Upload>> { Ok(Arc::new(self.clone())) }
    async fn stat(&self, _: &StorePath) -> Result<Metadata> { pending().await }
    async fn create_dir(&self, _: &StorePath) -> Result<()> { pending().await }
    async fn remove_dir(&self, _: &StorePath) -> Result<()> { pending().await }
    async fn remove_file(&self, _: &StorePath) -> Result<()> { pending().await }
    async fn rename(&self, _: &StorePath, _: &StorePath) -> Result<()> { pending().await }
    async fn set_modified(&self, _: &StorePath, _: SystemTime) -> Result<()> { pending().await }
    async fn set_mode(&self, _: &StorePath, _: u32) -> Result<()> { pending().await }
    async fn unfinished(&self, _: &StorePath) -> Result<Option<Unfinished>> { pending().await }
    async fn checksum(&self, _: &StorePath, _: Algorithm, _: Range<u64>) -> Result<String> { pending().await }
}

#[rustfmt::skip]
#[async_trait]
impl Reader for Hung {
    fn metadata(&self) -> &Metadata { &self.0 }
    async fn read(&self, _: Range<u64>) -> Result<Vec<Bytes>> { pending().await }
}

#[rustfmt::skip]
#[async_trait]
impl Upload for Hung {
    async fn write(&self, _: u64, _: Bytes) -> Result<()> { pending().await }
    async fn checkpoint(&self) -> Result<ByteRanges> { pending().await }
    async fn commit(&self) -> Result<Metadata> { pending().await }
}
