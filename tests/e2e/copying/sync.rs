//! When `--sync` may call a file unchanged.

use std::{
    fs::{self, File},
    time::{Duration, SystemTime},
};

use super::{report_of, start};
use crate::{
    cli::Desk,
    harness::data::{assert_same, noise},
};

#[track_caller]
fn copies(desk: &Desk, pair: &str) -> bool {
    let mut command = desk.command(&format!("cp --sync {pair}"));
    report_of(command.env("XDG_CACHE_HOME", desk.folder.path("cache")))["files"] == 1
}

/// Files of one size and one time, long ago.
fn write_old(desk: &Desk, name: &str, seed: u64) {
    let file = File::open(desk.folder.write(name, &noise(seed, 1000))).unwrap();
    file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000)).unwrap();
}

#[test]
fn an_older_file_that_is_moved_into_place_is_a_change() {
    let (_server, desk) = start();
    let rename = |from, to| fs::rename(desk.folder.path(from), desk.folder.path(to)).unwrap();
    for (seed, name) in (0..).zip(["a", "b", "c", "d", "disk"]) {
        write_old(&desk, name, seed);
        desk.run(&format!("cp {name} @")).succeeds();
    }
    assert!(!copies(&desk, "disk @disk"));
    rename("a", "disk");
    assert!(copies(&desk, "disk @disk"), "a local source");
    desk.run("mv @b @disk").succeeds();
    assert!(copies(&desk, "disk @disk"), "a server's destination");
    desk.expect("disk", &noise(0, 1000));

    desk.run("cp @disk copy").succeeds();
    desk.run("mv @c @disk").succeeds();
    assert!(copies(&desk, "@disk copy"), "a server's source");
    rename("d", "copy");
    assert!(copies(&desk, "@disk copy"), "a local destination");
    assert!(!copies(&desk, "@disk copy"));
    assert_same(&desk.read("copy"), &noise(2, 1000), "the copy");

    assert!(copies(&desk, "--at 1 @disk copy") && !copies(&desk, "--at 1 @disk copy"));
    assert_same(&desk.read("copy"), &noise(4, 1000), "version 1");
}

#[test]
fn files_whose_facts_are_as_at_the_last_sync_are_not_read() {
    let (_server, desk) = start();
    write_old(&desk, "disk", 1);
    assert!(copies(&desk, "disk @disk"));
    // Only reading the file could show this.
    write_old(&desk, "disk", 2);
    assert!(!copies(&desk, "disk @disk") && !copies(&desk, "--expect 1 disk @disk"));
    fs::remove_dir_all(desk.folder.path("cache")).unwrap();
    assert!(copies(&desk, "disk @disk"));
    desk.fails("cp --sync --expect 1 disk @disk", 10, "expected version 1");
}

#[test]
fn a_sync_that_nests_a_second_copy_warns() {
    let (_server, desk) = start();
    desk.folder.write("dir/file", b"abc");
    let warning = |pair: &str| {
        let outcome = desk.run(&format!("cp -r --sync {pair}"));
        assert!(outcome.status.success(), "{outcome:?}");
        outcome.stderr
    };
    for (pair, advice) in [("dir/ @one", "dir/."), ("dir @two/", "dir/."), ("@two/dir down", "two/dir/.")] {
        assert_eq!(warning(pair), "");
        assert!(warning(pair).trim_end().ends_with(advice), "{pair}");
    }
    desk.run("mkdir @parent").succeeds();
    assert_eq!(["dir @parent", "dir @parent", "dir/. @one"].map(warning), ["", "", ""]);
}
