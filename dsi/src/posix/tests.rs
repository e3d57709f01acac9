use std::{
    fs,
    os::unix::fs::{MetadataExt, symlink},
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, SystemTime},
};

use rustix::fs::{CWD, FileType, Mode, RenameFlags, mknodat, renameat_with};
use tempfile::TempDir;

use super::*;
use crate::{
    ErrorKind::*,
    WriteMode::{Append, Patch, Replace},
    conformance::support::{Session, failure},
};

async fn open() -> (PosixBackend, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (PosixBackend::open(folder.path().join("root")).await.unwrap(), folder)
}

fn staged_files(root: &std::path::Path) -> usize {
    let entries = fs::read_dir(root.join(".uploads")).unwrap();
    entries.filter(|entry| entry.as_ref().unwrap().file_name() != "lock").count()
}

mod conformance {
    crate::conformance_tests!(super::open);
}

/// Alice's session, and her home on the host. Bob's home, and a folder beside the root, hold a
/// file called `secret`.
async fn alice() -> (Session, PathBuf, TempDir) {
    let (backend, folder) = open().await;
    for private in ["outside", "root/home/bob"].map(|name| folder.path().join(name)) {
        fs::create_dir(&private).unwrap();
        fs::write(private.join("secret"), "secret").unwrap();
    }
    let session = Session(backend.login(&User::new("alice")).await.unwrap());
    (session, folder.path().join("root/home/alice"), folder)
}

/// The names that a listing shows as neither file nor folder.
async fn unopenable(user: &Session, folder: &str) -> Vec<String> {
    let entries = user.entries(folder).await.unwrap().into_iter();
    entries.filter(|entry| entry.metadata.kind == crate::FileKind::Other).map(|entry| entry.name).collect()
}

#[tokio::test]
async fn links_do_not_lead_out_of_a_home() {
    let (alice, home, folder) = alice().await;
    alice.put("own", b"own").await;
    let outside = folder.path().join("outside");
    for target in
        [outside.clone(), "../../../outside".into(), "../bob".into(), "../../.uploads".into(), "dir".into()]
    {
        symlink(&target, home.join("dir")).unwrap();
        symlink(target.join("secret"), home.join("file")).unwrap();
        assert_eq!(unopenable(&alice, ".").await, ["dir", "file"]);
        for path in ["dir/secret", "file"] {
            let refusals = [
                failure(alice.describe(path).await),
                failure(alice.get(path).await),
                failure(alice.store(path, Replace, b"x").await),
                failure(alice.store(path, Append, b"x").await),
                failure(alice.mv(path, "taken").await),
                failure(alice.mv("own", path).await),
                failure(alice.set_mode(&alice.at(path), 0o777).await),
                failure(alice.set_modified(&alice.at(path), SystemTime::UNIX_EPOCH).await),
            ];
            assert_eq!(refusals, [PermissionDenied; 8], "{path} through {target:?}");
        }
        assert_eq!(failure(alice.entries("dir").await), PermissionDenied);
        assert_eq!(failure(alice.mkdir("dir/new").await), PermissionDenied);
        assert_eq!(failure(alice.rm("dir/secret").await), PermissionDenied);
        alice.rm("dir").await.unwrap();
        alice.rm("file").await.unwrap();
    }
    assert_eq!(fs::read(outside.join("secret")).unwrap(), b"secret");
}

#[tokio::test]
async fn a_home_that_is_a_link_is_refused() {
    let (backend, folder) = open().await;
    symlink("../public", folder.path().join("root/home/carol")).unwrap();
    assert_eq!(failure(backend.login(&User::new("carol")).await), PermissionDenied);
}

#[tokio::test]
async fn links_inside_a_home_are_followed() {
    let (alice, home, _folder) = alice().await;
    alice.mkdir("images").await.unwrap();
    alice.put("v2", b"image").await;
    symlink("../v2", home.join("images/latest")).unwrap();
    symlink("nowhere", home.join("images/dangling")).unwrap();
    alice.expect("images/latest", b"image").await;
    assert_eq!(alice.names("images").await, ["dangling", "latest"]);
}

#[tokio::test]
async fn a_folder_swapped_for_a_link_in_mid_call_leaks_nothing() {
    let (alice, home, _folder) = alice().await;
    alice.mkdir("dir").await.unwrap();
    alice.put("dir/secret", b"own").await;
    symlink("../bob", home.join("link")).unwrap();
    let done = Arc::new(AtomicBool::new(false));
    let swapper = std::thread::spawn({
        let done = done.clone();
        move || {
            while !done.load(Ordering::Relaxed) {
                renameat_with(CWD, home.join("dir"), CWD, home.join("link"), RenameFlags::EXCHANGE).unwrap();
            }
        }
    });
    let (mut read, mut refused) = (0, 0);
    while read < 50 || refused < 50 {
        match alice.get("dir/secret").await {
            Ok(content) => {
                assert_eq!(content, b"own");
                read += 1;
            }
            Err(_) => refused += 1,
        }
    }
    done.store(true, Ordering::Relaxed);
    swapper.join().unwrap();
}

#[tokio::test]
async fn a_pipe_is_refused_without_waiting() {
    let (alice, home, _folder) = alice().await;
    mknodat(CWD, home.join("pipe"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    assert_eq!(unopenable(&alice, ".").await, ["pipe"]);
    assert_eq!(failure(alice.get("pipe").await), PermissionDenied);
    assert_eq!(failure(alice.store("pipe", Append, b"x").await), PermissionDenied);
    assert_eq!(failure(alice.entries("pipe").await), NotADirectory);
}

#[tokio::test]
async fn temporary_files_are_out_of_reach_and_do_not_stay() {
    let (backend, folder) = open().await;
    let admin = Session(backend.login(&User::admin("admin")).await.unwrap());
    let staged = || staged_files(&folder.path().join("root"));
    let upload = admin.start("file", Replace).await.unwrap();
    assert_eq!(staged(), 1);
    assert_eq!(failure(admin.entries("/.uploads").await), NotFound);
    assert_eq!(failure(admin.get("/.uploads/0").await), NotFound);
    drop(upload);
    admin.store("file", Append, b"x").await.unwrap();
    let cleared = async {
        while staged() > 0 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), cleared).await.unwrap();
}

#[tokio::test]
async fn one_backend_at_a_time_clears_what_a_crash_left() {
    let (backend, folder) = open().await;
    let root = folder.path().join("root");
    let leftover = root.join(".uploads/7");
    fs::write(&leftover, "half").unwrap();
    assert_eq!(failure(PosixBackend::open(&root).await), Conflict);
    assert!(leftover.exists());
    drop(backend);
    PosixBackend::open(&root).await.unwrap();
    assert!(!leftover.exists());
}

#[tokio::test]
async fn holes_and_the_mode_survive_an_append() {
    let (alice, home, _folder) = alice().await;
    alice.store("file", Patch(1 << 30), b"far").await.unwrap();
    alice.set_mode(&alice.at("file"), 0o600).await.unwrap();
    assert_eq!(alice.store("file", Append, &vec![0; 4 << 20]).await.unwrap().mode, 0o600);
    assert!(fs::metadata(home.join("file")).unwrap().blocks() * 512 < 1 << 20);
    let ranges = alice.open(&alice.at("file")).await.unwrap().data_ranges(0..u64::MAX, 9).await.unwrap();
    assert!(matches!(&ranges[..], [only] if only.start == 1 << 30), "{ranges:?}");
}

#[tokio::test]
async fn a_file_cut_short_on_the_host_gives_an_error() {
    let (alice, home, _folder) = alice().await;
    alice.put("file", b"content").await;
    let reader = alice.open(&alice.at("file")).await.unwrap();
    fs::write(home.join("file"), "cut").unwrap();
    assert_eq!(failure(reader.read(0..7).await), Unavailable);
}

#[tokio::test]
async fn an_unfinished_upload_outlives_the_backend_until_it_expires() {
    let folder = tempfile::tempdir().unwrap();
    let open = async |expiry| loop {
        // The last handle of the earlier backend goes on the blocking pool.
        match PosixBackend::open_with_expiry(folder.path(), expiry).await {
            Err(error) if error.kind() == Conflict => tokio::time::sleep(Duration::from_millis(5)).await,
            backend => break Session(backend.unwrap().login(&User::new("alice")).await.unwrap()),
        }
    };
    let alice = open(Duration::MAX).await;
    alice.put("file", b"old").await;
    let upload = alice.start("file", Replace).await.unwrap();
    upload.write(0, "new".into()).await.unwrap();
    upload.checkpoint().await.unwrap();
    drop((upload, alice));
    for (expiry, stored, files) in [(Duration::MAX, 1, 2), (Duration::ZERO, 0, 1)] {
        let alice = open(expiry).await;
        assert_eq!(alice.unfinished(&alice.at("file")).await.unwrap().unwrap().stored.len(), stored);
        assert_eq!(staged_files(folder.path()), files);
    }
}
