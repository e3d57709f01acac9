//! An embedded catalog that is old, damaged or copied.

use std::{fs, path::Path};

use super::{alice, assert_clean, catalog_folder, offline};
use crate::{
    harness::{
        data::{MIB, Scratch, files_below},
        process::{Launch, command, wait_for},
        server::{Dsi, Server, Setup},
    },
    repository::{admin, put},
};

fn copy_folder(from: &Path, to: &Path) {
    drop(fs::remove_dir_all(to));
    command("cp").arg("-a").args([from, to]).run().succeeds();
}

#[test]
fn an_older_catalog_catches_up_and_the_right_one_still_opens() {
    for is_killed in [false, true] {
        // The catalog is copied while nothing writes to it.
        let mut server = Setup::new(Dsi::Blob).wrapper(["BLOBFERRY_JOURNAL_INTERVAL=1h"]).start();
        let (catalog, saved) = (catalog_folder(&server.setup), Scratch::new());
        let (older, right) = (saved.path("older"), saved.path("right"));
        let old = put(&alice(&server), "old", 1, MIB);
        copy_folder(&catalog, &older);
        let new = put(&alice(&server), "new", 2, MIB);
        if is_killed {
            server.process.kill()
        } else {
            server.stop()
        }
        copy_folder(&catalog, &right);

        copy_folder(&older, &catalog);
        server.restart();
        admin(&server).run("gc @").succeeds();
        let seen_by_older = alice(&server).run("ls @").succeeds();
        server.stop();
        copy_folder(&right, &catalog);
        server.restart();
        alice(&server).expect("old", &old);
        alice(&server).expect("new", &new);
        assert_clean(&server);
        assert_eq!(seen_by_older, "new\nold\n");
    }
}

#[test]
fn a_flipped_bit_in_the_last_commit_loses_no_file() {
    const MESSAGE: &str = "only-the-last-commit-has-this";
    let mut server = Setup::new(Dsi::Blob).wrapper(["BLOBFERRY_JOURNAL_INTERVAL=1h"]).start();
    let (desk, catalog) = (alice(&server), catalog_folder(&server.setup).join("log"));
    put(&desk, "first", 1, 5000);
    desk.folder.write("up", b"the last file");
    desk.run(&format!("cp -m {MESSAGE} up @last")).succeeds();
    server.process.kill();

    let mut bytes = fs::read(&catalog).unwrap();
    let place = bytes.windows(MESSAGE.len()).position(|window| window == MESSAGE.as_bytes());
    bytes[place.unwrap()] ^= 1;
    fs::write(&catalog, bytes).unwrap();
    server.restart();
    assert_clean(&server);
    alice(&server).expect("last", b"the last file");
    assert_eq!(alice(&server).json("versions @last")[0]["message"], MESSAGE);
    assert!(
        server.process.stderr().contains("had lost its last commits"),
        "the log did not end at the damage"
    );
}

#[test]
fn a_catalog_that_cannot_be_opened_names_the_way_out() {
    let mut server = Server::start(Dsi::Blob);
    let (content, catalog) = (put(&alice(&server), "file", 1, MIB), catalog_folder(&server.setup));
    // With the pack that this logs, there is enough for the collection to flush.
    put(&alice(&server), "small", 2, 300_000);
    admin(&server).run("gc @").succeeds();
    server.stop();
    let saved = Scratch::new();
    copy_folder(&catalog, &saved.path("whole"));
    for file in files_below(&catalog) {
        let whole = fs::read(&file).unwrap();
        for damaged in [Some(&whole[..whole.len().min(7)]), Some(b""), Some(b"some other file"), None] {
            damaged.map_or_else(|| fs::remove_file(&file), |damaged| fs::write(&file, damaged)).unwrap();
            println!("{file:?} holds {damaged:?}");
            server.setup.command().run().fails_with("`blobferry recover`");
            copy_folder(&saved.path("whole"), &catalog);
        }
    }
    fs::remove_dir_all(&catalog).unwrap();
    offline(&server.setup, "recover").run().succeeds();
    server.restart();
    alice(&server).expect("file", &content);
}

#[test]
fn a_copy_of_the_data_folder_does_not_take_the_providers_of_a_running_server() {
    let scratch = Scratch::new();
    let setup = || {
        Setup::new(Dsi::Blob).flags(&[
            "--server-timeout",
            "6s",
            "--provider",
            scratch.path("packs").to_str().unwrap(),
        ])
    };
    let (server, copy) = (setup().start(), setup());
    let content = put(&alice(&server), "file", 1, MIB);
    let [from, to] = [&server.setup, &copy].map(|setup| setup.store().parent().unwrap().to_owned());
    command("cp").arg("-a").args([from, to]).run().succeeds();
    let in_use = format!("in use by {}", rustix::system::uname().nodename().to_string_lossy());
    copy.command().arg("--adopt").run().fails_with(&in_use);
    super::lose_catalog(&copy);
    offline(&copy, "recover").arg("--provider").arg(scratch.path("packs")).run().fails_with(&in_use);
    put(&alice(&server), "later", 2, 100);
    assert_clean(&server);
    alice(&server).expect("file", &content);
}

#[test]
fn an_idle_store_writes_nothing_to_its_provider() {
    let flags = ["--journal-interval", "100ms", "--gc-interval", "100ms", "--server-timeout", "2s"];
    let services = crate::harness::services::Services::shared();
    for catalog in [vec![], vec!["--catalog".to_owned(), services.new_catalog()]] {
        let scratch = Scratch::new();
        let setup =
            Setup::new(Dsi::Blob).flags(&flags).flags(&["--provider", scratch.path("").to_str().unwrap()]);
        let server = setup.flags(&catalog.iter().map(String::as_str).collect::<Vec<_>>()).start();
        put(&alice(&server), "file", 1, 3 * MIB);
        admin(&server).run("gc @").succeeds();
        let state = || {
            let changed =
                |path: std::path::PathBuf| (path.metadata().and_then(|found| found.modified()).ok(), path);
            let folders =
                ["claims", "segments", "checkpoints"].map(|name| scratch.path("journal").join(name));
            files_below(&scratch.path("")).into_iter().chain(folders).map(changed).collect::<Vec<_>>()
        };
        // Each pause spans many collections, heartbeats and looks at the journal.
        wait_for("a pause with no write", || {
            let before = state();
            std::thread::sleep(std::time::Duration::from_secs(3));
            (state() == before).then_some(())
        });
    }
}
