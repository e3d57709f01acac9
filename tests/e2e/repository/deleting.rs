//! Deletion, retention, and the space that they free.

use serde_json::json;

use super::{admin, numbers, pack_bytes, put, start};
use crate::{
    cli::Desk,
    harness::{
        data::MIB,
        process::wait_for,
        server::{Dsi, Setup},
    },
};

#[test]
fn gc_returns_the_space_that_no_version_needs() {
    let (server, alice) = start(&[]);
    let admin = admin(&server);
    let contents = [1, 2, 3, 4].map(|seed| put(&alice, "f", seed, MIB));
    alice.run("clone --at 1 @f @kept").succeeds();
    let usage = admin.json("usage @");
    assert_eq!(
        (&usage["logical_bytes"], &usage["store"]["stored_bytes"]),
        (&json!(5 * MIB), &json!(pack_bytes(&server)))
    );
    assert_eq!(usage["store"]["saved_bytes"], 5 * MIB - pack_bytes(&server));
    assert!(alice.json("usage @")["store"].is_null());

    alice.run("rm --at 3 @f").succeeds();
    assert_eq!(numbers(&alice, "f"), [1, 2, 4]);
    assert_eq!(alice.json("prune --before 99 @f")["removed"], 2);
    assert!(admin.json("gc @")["bytes_removed"].as_u64().unwrap() >= 2 << 20);
    assert_eq!(pack_bytes(&server) / MIB, 2);
    alice.expect("kept", &contents[0]);

    alice.run("rm @f").succeeds();
    admin.run("gc @").succeeds();
    alice.fails("stat @f", 3, "it was deleted at");
    alice.run("rollback @f 4").succeeds();
    alice.expect("f", &contents[3]);
    for line in ["rm @f", "rm --purge @f", "mkdir -p @d/e", "mv @kept @d/e"] {
        alice.run(line).succeeds();
    }
    alice.fails("versions @f", 3, "no such");
    assert_eq!(alice.json("rm --purge @d")["removed"], 0);
    assert_eq!(alice.json("rm -r --purge @d")["removed"], 1);
    alice.run("mkdir -p @d/empty").succeeds();
    assert_eq!(alice.json("rm -r --purge @d")["removed"], 0);
    alice.fails("rm -r --purge @d", 3, "no such");
    admin.run("gc @").succeeds();
    assert_eq!(pack_bytes(&server), 0);
    assert!(server.process.stderr().contains("SITE RMVERSION path=~/f version=3"));
}

#[test]
fn the_background_frees_a_deleted_file_when_its_time_is_up() {
    let server = Setup::new(Dsi::Blob).flags(&["--keep-deleted", "0s", "--gc-interval", "50ms"]).start();
    let alice = Desk::new(server.url(""));
    put(&alice, "f", 1, MIB);
    assert!(pack_bytes(&server) > MIB);
    alice.run("rm @f").succeeds();
    wait_for("the packs to go", || (pack_bytes(&server) == 0).then_some(()));
}

#[test]
fn a_folder_s_policy_decides_what_is_kept() {
    let (server, alice) = start(&[]);
    for line in ["mkdir @d", "policy --keep-last 2 --keep-for 30d @d", "policy --chunk-size 8KiB @d"] {
        alice.run(line).succeeds();
    }
    let contents = [1, 2, 3].map(|seed| put(&alice, "d/f", seed, 1000));
    let in_force =
        json!({ "chunk_size": 8192, "keep_last": 2, "keep_for_ms": 30 * 86_400_000_u64, "replicas": null });
    assert_eq!(alice.json("policy @d/f")["in_force"], in_force);
    assert!(alice.run("policy @d/f").succeeds().contains("720h (inherited)"));
    assert_eq!(admin(&server).json("gc @")["versions_expired"], 0);
    alice.run("policy --reset --keep-last 2 @d").succeeds();
    assert_eq!(admin(&server).json("gc @")["versions_expired"], 1);
    assert_eq!(numbers(&alice, "d/f"), [2, 3]);
    alice.expect("d/.versions/f/2", &contents[1]);
    alice.fails("policy --chunk-size 5 @d", 2, "invalid argument");
}

#[test]
fn revert_takes_back_what_one_user_wrote() {
    let (server, alice) = start(&[]);
    let (admin, bob) = (admin(&server), Desk::of("bob", server.url("/home/alice")));
    put(&alice, "f", 1, 100);
    alice.run("share --write bob @f").succeeds();
    let good = put(&bob, "f", 2, 100);
    put(&bob, "f", 3, 100);
    let since = alice.json("versions @f")[2]["time"].as_str().unwrap().to_owned();
    assert_eq!(admin.json("revert --user bob --since 1d --dry-run @")["count"], 2);
    alice.fails(&format!("revert --user bob --since 1d {}", server.url("/")), 4, "permission denied");
    admin.fails("revert --user bob --since 1d @home/bob", 2, "whole server");
    let reverted = admin.json(&format!("revert --user bob --since {since} @"));
    assert_eq!(reverted["versions"], json!([{ "path": "/home/alice/f", "version": 3 }]));
    alice.expect("f", &good);
}
