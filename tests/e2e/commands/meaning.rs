//! Input that is accepted takes effect, and all other input is refused with the reason.

use std::{io::Write, os::unix::fs::PermissionsExt, process::Stdio};

use serde_json::json;

use super::start;
use crate::{
    cli::Desk,
    harness::{
        nbd::Export,
        process::{Launch, PATIENCE},
    },
    repository::admin,
};

/// For command lines that are refused before any connection is made.
fn without_server() -> Desk {
    Desk::new("gsiftp://localhost:1/".into())
}

#[test]
fn input_that_would_be_ignored_or_changed_is_refused() {
    let desk = without_server();
    for (line, cause) in [
        ("rm -rh @d", "-h stands for --help"),
        ("usage -h @d", "-h stands for --help"),
        ("cp -rh d @d", "-h stands for --help"),
        ("user add bob -h", "-h stands for --help"),
        ("-V rm @f", "-V stands for --version"),
        ("ls -h @d", "--long"),
        ("ls -lh --json @d", "cannot be used with"),
        ("quota --user bob --set 99999EiB @", "too large"),
        ("write --offset 1.5B f @f", "whole number"),
        ("policy --keep-for 1500us @f", "whole number"),
        ("write --append f @new/", "names a folder"),
        ("commit --state s --as @new/", "names a folder"),
        ("nbd --state s --create 1MiB @new/", "names a folder"),
        ("nbd --state s --at 1 @.versions/f/2", "names a version already"),
        ("nbd --state - @f", "start it with ./"),
        ("nbd --read-only --socket - @f", "start it with ./"),
        ("mount --read-only --cache - @ mnt", "start it with ./"),
        ("discard --state -", "start it with ./"),
        ("nbd --state=~bob/s @f", "only ~ and ~/"),
        ("backup @ @saved", "looks like a URL"),
        ("man -", "start it with ./"),
    ] {
        desk.fails(line, 2, cause);
    }
    desk.command("discard --state s").env("BLOBFERRY_LOG", "x=loud").run().fails_with("BLOBFERRY_LOG");
    assert_eq!(desk.folder.path("").read_dir().unwrap().count(), 0);
}

#[test]
fn a_command_on_the_whole_server_refuses_a_path() {
    let (server, _alice) = start();
    let admin = admin(&server);
    for line in ["gc @home/alice", "scrub @~/images", "backup @public saved", "provider @home"] {
        admin.fails(line, 2, "whole server");
    }
    admin.run("gc @~/").succeeds();
}

#[test]
fn a_tilde_that_the_shell_left_stands_for_the_home() {
    let (_server, alice) = start();
    let with_home = |line| {
        let mut command = alice.command(line);
        command.env("HOME", alice.folder.path("home"));
        command
    };
    Export::launch(&mut with_home("nbd --state=~/s --cache=~/c @f")).stop();
    assert!(alice.folder.path("home/s/state.json").exists() && alice.folder.path("home/c").exists());
    with_home("write --append ~/s/state.json @f").run().succeeds();
    assert!(!alice.folder.path("~").exists());
}

#[test]
fn a_plain_request_for_help_is_answered() {
    for line in
        ["-h", "ls -h", "ls --help", "rm -h", "rm -r @d --help", "help rm", "user add -h", "user help add"]
    {
        assert!(without_server().run(line).succeeds().contains("Usage:"), "{line}");
    }
    assert!(without_server().run("-V").succeeds().starts_with("blobferry "));
}

#[test]
fn ls_with_h_shows_sizes_in_units() {
    let (_server, alice) = start();
    assert!(alice.run("ls -lh @").succeeds().contains("  2.93 KiB  "));
    assert!(alice.run("ls -l @").succeeds().contains("  3000  "));
}

#[test]
fn quota_is_that_of_the_home_in_the_url() {
    let (server, alice) = start();
    let admin = admin(&server);
    admin.run("quota --set 1GiB @home/alice").succeeds();
    for line in ["quota @home/alice", "quota @home/alice/f", "quota @~/../alice", "quota --user alice @~/"] {
        let quota = admin.json(line);
        assert_eq!((&quota["user"], &quota["limit_bytes"]), (&json!("alice"), &json!(1 << 30)), "{line}");
    }
    assert_eq!(alice.json("quota @f")["user"], "alice");
    alice.fails("quota @../bob", 4, "administrators");
    admin.fails("quota --user bob @home/alice", 2, "not for bob");
    admin.fails("quota --set 1MiB @home/alice/f", 2, "no quota of its own");
    admin.fails("quota --set 1MiB @", 2, "--user");
    admin.fails("quota @home", 2, "has no quota");
    admin.fails("quota --set 1MiB --user alice,bob @", 2, "name one user");
    let warns =
        |user| admin.run(&format!("quota --set 1MiB @home/{user}")).stderr.contains("there is no user");
    assert_eq!(["bob", "bbo"].map(warns), [false, true]);

    admin.run("quota --set 2GiB @public").succeeds();
    let public = alice.json(&format!("quota {}", server.url("/public/any")));
    assert_eq!((&public["user"], &public["limit_bytes"]), (&json!("/public"), &json!(2_u64 << 30)));
    assert_eq!(public["unfinished_count"], 0);
}

#[test]
fn a_revocation_that_would_leave_the_access_says_why() {
    let (_server, alice) = start();
    for line in ["mkdir @d", "clone @f @d/f", "share --read bob @d"] {
        alice.run(line).succeeds();
    }
    alice.fails("share --revoke bbo @d", 3, "not shared with bbo, but with bob");
    alice.fails("share --revoke bob @d/f", 10, "through the share of /home/alice/d");
    alice.fails("share --read bob,jane @d", 2, "name one user");

    alice.run("share --read bob @d/f").succeeds();
    alice.run("share --revoke bob @").fails_with("bob keeps the share of /home/alice/d and 1 more");
    let revoked = alice.run("share --revoke bob @d");
    assert!(revoked.status.success() && revoked.stderr.contains("bob keeps the share of /home/alice/d/f;"));
    assert_eq!(alice.run("share --revoke bob @d/f").stderr, "");
}

#[test]
fn share_lists_the_shares_that_bear_on_its_path() {
    let (_server, alice) = start();
    for line in
        ["mkdir -p @d/e", "mkdir @dd", "share --read bob @d", "share --read jane @d/e", "share --read bob @f"]
    {
        alice.run(line).succeeds();
    }
    let paths = |url: &str| -> Vec<String> {
        let lines = alice.run(&format!("share {url}")).succeeds();
        lines.lines().map(|line| line.split("/home/alice/").nth(1).unwrap().to_owned()).collect()
    };
    assert_eq!(paths("@"), ["d", "d/e", "f"]);
    assert_eq!(
        (paths("@d"), paths("@d/e")),
        (vec!["d".into(), "d/e".into()], vec!["d".into(), "d/e".into()])
    );
    assert_eq!((paths("@f"), paths("@dd")), (vec!["f".into()], vec![]));
    alice.fails("share @typo", 3, "no such file");
}

#[test]
fn a_backup_goes_to_standard_output_and_is_restored_from_standard_input() {
    let (mut server, _alice) = start();
    let admin = admin(&server);
    let outputs =
        ["-", "/dev/stdout"].map(|name| admin.command(&format!("backup @ {name}")).output().unwrap());
    assert!(outputs.iter().all(|output| output.status.success() && output.stdout.len() > 100), "{outputs:?}");
    admin.fails("backup --json @ -", 2, "cannot share standard output");
    admin.fails("backup @ host:path", 2, "gsiftp://HOST/PATH");
    assert_eq!(admin.folder.path("").read_dir().unwrap().count(), 0);
    let open = admin.folder.write("open", b"");
    std::fs::set_permissions(&open, PermissionsExt::from_mode(0o644)).unwrap();
    admin.run("backup @ open").succeeds();
    assert_eq!(open.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    server.stop();
    let store = server.setup.store();
    std::fs::remove_dir_all(store.join("catalog")).unwrap();
    let restore = format!("restore --data {}", store.parent().unwrap().display());
    admin.folder.write("saved", &outputs[0].stdout);
    admin.fails(&format!("{restore} --lost typo saved"), 2, "no provider of that name");
    let mut restore = admin.command(&format!("{restore} -"));
    let mut restore = restore.stdin(Stdio::piped()).launch();
    restore.take_stdin().write_all(&outputs[1].stdout).unwrap();
    restore.wait(PATIENCE).succeeds();
    server.restart();
    Desk::new(server.url("")).expect("f", &[7; 3000]);
}

#[test]
fn a_state_is_not_continued_as_something_else() {
    let (_server, alice) = start();
    Export::start(&alice, "--state old @f").stop();
    alice.fails("nbd --cache cache --state old --create 3000 @f", 5, "holds an image");
    for _ in 0..2 {
        Export::start(&alice, "--state new --create 1MiB @new").stop();
    }
    alice.fails("nbd --cache cache --state new --create 2MiB @new", 5, "1048576 bytes");
    std::fs::create_dir(alice.folder.path("mnt")).unwrap();
    alice.fails("mount --cache cache --state new @ mnt", 2, "state of one image");
    assert_eq!(alice.json("commit --state new")["size"], 1 << 20);
}

#[test]
fn a_forced_discard_says_that_the_pin_stays() {
    let (mut server, alice) = start();
    Export::start(&alice, "--state s @f").stop();
    server.stop();
    let outcome = alice.run("discard --force --state s");
    assert!(outcome.status.success() && outcome.stderr.contains("left to expire"), "{outcome:?}");
}
