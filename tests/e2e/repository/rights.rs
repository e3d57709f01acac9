//! Shares and quotas.

use rustix::io::Errno;
use serde_json::json;

use super::{admin, put, start};
use crate::{
    cli::Desk,
    gfal::gfal,
    harness::{
        data::{MIB, file_url, noise},
        server::{Dsi, Server},
        url_copy::UrlCopy,
    },
};

#[test]
fn a_share_opens_every_path_to_the_data_and_its_end_closes_them() {
    let ((server, alice), other) = (start(&[]), Server::start(Dsi::Posix));
    let (bob, stock) = (Desk::of("bob", server.url("/home")), UrlCopy::new("bob"));
    let (old, new) = (put(&alice, "f", 1, 100_000), put(&alice, "f", 2, 100_000));
    let reads = [
        "versions @alice/f",
        "cp --at 1 @alice/f old",
        "clone @alice/f @bob/clone",
        "merge --at 1 --append @alice/f @bob/merged",
        "diff --from 1 --to 2 @alice/f",
        "sum @alice/f",
        "locate @alice/f",
        "watch --after 0 --count 1 @alice/f",
    ];
    let third_party = || stock.copy(&server.url("/home/alice/.versions/f/1"), &other.url("copy"));
    let all_are_refused = || {
        reads.iter().for_each(|line| bob.fails(line, 4, "permission denied"));
        third_party().fails_with("permission denied");
    };
    all_are_refused();

    alice.run("share --read bob @f").succeeds();
    assert_eq!(bob.json("share @"), json!([{ "path": "/home/alice/f", "user": "bob", "access": "read" }]));
    reads.iter().for_each(|line| _ = bob.run(line).succeeds());
    third_party().succeeds();
    stock.expect(&other.url("copy"), &old);
    bob.expect("bob/clone", &new);
    bob.expect("bob/merged", &old);
    for line in [
        "write --append old @alice/f",
        "rollback @alice/f 1",
        "rm --at 1 @alice/f",
        "share --write bob @alice/f",
        "gc @",
        "scrub @",
        "backup @ b",
    ] {
        bob.fails(line, 4, "permission denied");
    }
    assert!(!bob.folder.path("b").exists());

    alice.fails("share --revoke bbo @f", 3, "not shared with bbo, but with bob");
    alice.run("share --revoke bob @f").succeeds();
    all_are_refused();
    assert!(server.process.stderr().contains("SITE UNSHARE path=~/f user=bob"));
}

#[test]
fn gfal_meets_the_quota_and_gets_under_it_with_dele_alone() {
    crate::gfal::despite_crashes(meet_the_quota);
}

fn meet_the_quota() {
    let (server, alice) = start(&["--default-quota", "3MiB"]);
    let upload = |seed, options: &str, name: &str| {
        let file = file_url(&alice.folder.write("up", &noise(seed, 2 * MIB)));
        gfal(&server, &format!("copy {options}{file} @{name}"))
    };
    upload(1, "", "a").succeeds();
    let refused = upload(2, "", "b");
    assert_eq!(refused.status.code(), Some(Errno::NOSPC.raw_os_error()), "{refused:?}");
    refused.fails_with("Disk quota exceeded");
    alice.fails("clone @a @c", 6, "quota exceeded");

    gfal(&server, "rm @a").succeeds();
    assert!(alice.json("quota @")["deleted_bytes"].as_u64().unwrap() >= 2 << 20);
    upload(2, "", "b").succeeds();
    upload(3, "-f ", "b").succeeds();
    alice.expect("b", &noise(3, 2 * MIB));

    alice.fails("quota --user alice --set unlimited @", 4, "permission denied");
    for (limit, bytes) in [("unlimited", json!(null)), ("default", json!(3 * MIB)), ("5MiB", json!(5 * MIB))]
    {
        assert_eq!(admin(&server).json(&format!("quota --user alice --set {limit} @"))["limit_bytes"], bytes);
    }
    alice.run("clone @b @c").succeeds();
}
