//! Pools and bad lines in a grid-mapfile.

use std::fs;

use super::{FirstRun, read};
use crate::harness::{
    data::Scratch,
    pki,
    process::{Launch, Outcome, wait_for},
    server::BLOBFERRY,
};

/// With the test PKI, and the files in `root`.
fn flags() -> String {
    let [cert, key, cas] =
        ["host.pem", "host.key", "certificates"].map(|name| pki::file(name).display().to_string());
    format!(
        "--host-cert {cert} --host-key {key} --ca-dir {cas} --gridmap map --admin admin --dsi posix --root root"
    )
}

/// Replaces the grid-mapfile by one with a line for each user and accounts.
fn write_map(scratch: &Scratch, lines: &[(&str, &str)]) {
    let line = |(user, accounts): &(&str, &str)| format!("\"/O=Grid/OU=Test/CN={user}\" {accounts}\n");
    let text: String = lines.iter().map(line).collect();
    fs::rename(scratch.write("new", text.as_bytes()), scratch.path("map")).unwrap();
}

fn list(server: &FirstRun, user: &str, path: &str) -> Outcome {
    pki::command_as(user, BLOBFERRY).args(["ls", &format!("{}{path}", server.url())]).run()
}

#[test]
fn each_subject_of_a_pool_has_a_home_of_its_own_and_old_homes_stay_reachable() {
    let scratch = Scratch::new();
    let old_homes = [".atlas", "jane#", "jane;bob", "\"jane\""];
    for home in old_homes {
        fs::create_dir_all(scratch.path(&format!("root/home/{home}"))).unwrap();
        scratch.write(&format!("root/home/{home}/old"), b"");
    }
    write_map(&scratch, &[("alice", ".atlas"), ("bob", ".atlas"), ("admin", "admin# the only one")]);
    let server = FirstRun::start(&scratch, "data", &flags());
    let mut upload = pki::command_as("alice", "globus-url-copy");
    upload.args(["file:///etc/os-release", &format!("{}/~/private", server.url())]).run().succeeds();
    assert_eq!(["alice", "bob"].map(|user| list(&server, user, "/~/").succeeds()), ["private\n", ""]);
    for home in old_homes {
        let escaped = home.replace('#', "%23");
        assert_eq!(list(&server, "admin", &format!("/home/{escaped}/")).succeeds(), "old\n");
    }
    list(&server, "bob", "/home/.atlas/").fails_with("another user's home");
}

#[test]
fn a_bad_line_fails_the_check_and_locks_out_only_its_own_subject() {
    let scratch = Scratch::new();
    write_map(&scratch, &[("alice", "\"alice\""), ("bob", "bob"), ("admin", "admin;bob")]);
    let check = || FirstRun::command(&scratch, "data", &flags()).arg("--check").run();
    check().fails_with("map, line 1: `\"alice\"` is not an account name: write it without quotes");
    check().fails_with("map, line 3: `admin;bob` is not an account name: separate accounts with commas");
    let server = FirstRun::start(&scratch, "data", &flags());
    list(&server, "alice", "/").fails_with("line 1 of the grid-mapfile");
    list(&server, "bob", "/").succeeds();

    write_map(&scratch, &[("unclosed\\", "x"), ("alice", "alice")]);
    wait_for("the reload", || server.process.stderr().contains("reloaded the grid-mapfile").then_some(()));
    assert!(server.process.stderr().contains("map, line 1: the closing quote is missing"));
    list(&server, "alice", "/").succeeds();
    list(&server, "bob", "/").fails_with("is not in the grid-mapfile");

    scratch.write("map", b"<html>Service Unavailable</html>\n");
    wait_for("the refusal", || server.process.stderr().contains("keeping the earlier").then_some(()));
    list(&server, "alice", "/").succeeds();
}

#[test]
fn the_check_reads_the_grid_mapfile_of_the_first_run() {
    let scratch = Scratch::new();
    FirstRun::start(&scratch, "data", "").stop();
    let check = || FirstRun::command(&scratch, "data", "--check").run();
    check().succeeds();
    scratch
        .write("data/grid-mapfile", (read(&scratch, "data/grid-mapfile") + "/CN=jane jane;bob\n").as_bytes());
    check().fails_with("line 2");
}
