//! `blobferry recover` and `restore`.

use std::{fs, os::unix::fs::PermissionsExt};

use rustix::process::Signal;
use serde_json::Value;

use super::{alice, assert_clean, lose_catalog, offline};
use crate::{
    cli::Desk,
    harness::{
        data::{MIB, Scratch},
        ftps::Proof,
        process::{Launch, PATIENCE, wait_for},
        server::{Dsi, Server, Setup},
        services::Services,
    },
    repository::{admin, numbers, put},
};

/// All that users can ask about the repository.
fn describe(server: &Server) -> Vec<Value> {
    let lines = [
        "ls @",
        "ls @.versions",
        "versions @images/disk",
        "versions @deleted",
        "share @",
        "quota @",
        "policy @images",
    ];
    let mut answers: Vec<_> = lines.iter().map(|line| alice(server).json(line)).collect();
    answers.push(server.manage("admin", &["list", "--json"], "").succeeds().parse().unwrap());
    answers
}

/// Loses the server's whole data folder, and its database if it has one.
fn recover_everything(on_postgres: bool, on_s3: bool, is_encrypted: bool) {
    let (services, scratch) = (Services::shared(), Scratch::new());
    let key = scratch.write("key", "0123456789abcdef".repeat(4).as_bytes());
    fs::set_permissions(&key, fs::Permissions::from_mode(0o600)).unwrap();
    let provider = if on_s3 { services.new_prefix() } else { scratch.path("packs").display().to_string() };
    let store_flags = || {
        let mut flags = vec!["--provider".to_owned(), provider.clone()];
        flags.extend(
            on_postgres.then(|| ["--catalog".to_owned(), services.new_catalog()]).into_iter().flatten(),
        );
        flags.extend(
            is_encrypted.then(|| ["--key-file".to_owned(), key.display().to_string()]).into_iter().flatten(),
        );
        flags
    };
    let setup = |flags: &[String]| {
        Setup::new(Dsi::Blob)
            .wrapper(services.environment())
            .flags(&flags.iter().map(String::as_str).collect::<Vec<_>>())
    };
    let mut server = setup(&store_flags()).start();
    let desk = alice(&server);
    desk.run("mkdir @images").succeeds();
    let (first, second) = (put(&desk, "images/disk", 1, MIB), put(&desk, "deleted", 2, 5000));
    for line in [
        "cp -m second up @images/disk",
        "rm @deleted",
        "share --read bob @images",
        "policy --keep-last 9 @images",
    ] {
        desk.run(line).succeeds();
    }
    server.add_user("carol");
    admin(&server).run("quota --user alice --set 1GiB @").succeeds();
    let (before, last_change) = (describe(&server), jiff::Timestamp::now());
    server.stop();

    let flags = store_flags();
    let new = setup(&flags);
    let recovery = offline(&new, "recover").args(&flags).arg("--json").run();
    assert!(recovery.stderr.contains("reading the journal"), "{recovery:?}");
    let time: jiff::Timestamp =
        recovery.succeeds().parse::<Value>().unwrap()["time"].as_str().unwrap().parse().unwrap();
    assert!(time.duration_since(last_change).abs().as_secs() < PATIENCE.as_secs() as i64, "{time}");
    let server = new.start();
    assert_eq!(describe(&server), before);
    alice(&server).expect("images/.versions/disk/1", &first);
    Desk::of("bob", server.url("/home/alice")).expect("images/disk", &second);
    Proof::Password("carol").ftplib(&server, "").run().succeeds();
    assert_clean(&server);
}

#[test]
fn an_embedded_catalog_is_recovered_from_a_folder() {
    [false, true].into_iter().for_each(|is_encrypted| recover_everything(false, false, is_encrypted));
}

#[test]
fn an_embedded_catalog_is_recovered_from_s3() {
    [false, true].into_iter().for_each(|is_encrypted| recover_everything(false, true, is_encrypted));
}

#[test]
fn a_shared_catalog_is_recovered_from_a_folder() {
    [false, true].into_iter().for_each(|is_encrypted| recover_everything(true, false, is_encrypted));
}

#[test]
fn a_shared_catalog_is_recovered_from_s3() {
    [false, true].into_iter().for_each(|is_encrypted| recover_everything(true, true, is_encrypted));
}

#[test]
fn a_commit_reaches_the_journal_unasked_and_an_interrupted_recovery_is_run_again() {
    let (services, scratch) = (Services::shared(), Scratch::new());
    let provider = ["--provider", scratch.path("").to_str().unwrap()].map(str::to_owned);
    let mut server =
        services.server(&services.new_catalog(), &[&provider[1]]).flags(&["--server-timeout", "4s"]).start();
    let content = put(&alice(&server), "file", 1, MIB);
    let published = alice(&server).json("versions @file")[0]["time"]
        .as_str()
        .unwrap()
        .parse::<jiff::Timestamp>()
        .unwrap();
    let new = Setup::new(Dsi::Blob);
    wait_for("the upload to be in the journal", || {
        std::thread::sleep(std::time::Duration::from_millis(500));
        let report: Value = offline(&new, "recover")
            .args(&provider)
            .args(["--dry-run", "--json"])
            .run()
            .succeeds()
            .parse()
            .unwrap();
        (report["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap() >= published).then_some(())
    });
    assert!(!new.store().parent().unwrap().exists(), "a dry run has made the data folder");
    server.process.kill();

    let recovery = offline(&new, "recover").args(&provider).launch();
    wait_for("the wait for the dead server", || recovery.stderr().contains("waiting to see").then_some(()));
    recovery.signal(Signal::INT);
    recovery.wait(PATIENCE).fails_with("run the command again");
    new.command().run().fails_with("`blobferry recover` has not finished");
    offline(&new, "recover").args(&provider).run().succeeds();
    alice(&new.start()).expect("file", &content);
}

#[test]
fn a_restore_revives_no_user_or_share_and_repeats_no_version_number() {
    let (mut server, scratch) = (Server::start(Dsi::Blob), Scratch::new());
    let (desk, backup) = (alice(&server), scratch.path("backup"));
    let first = put(&desk, "file", 1, 5000);
    desk.run("share --read bob @file").succeeds();
    server.add_user("carol");
    admin(&server).run(&format!("backup @ {}", backup.display())).succeeds();
    server.manage("admin", &["remove", "carol"], "").succeeds();
    desk.run("share --revoke bob @file").succeeds();
    (2..4).for_each(|seed| drop(put(&desk, "file", seed, 5000)));
    server.stop();

    lose_catalog(&server.setup);
    offline(&server.setup, "restore").arg(&backup).run().succeeds();
    server.restart();
    Proof::Password("carol").ftplib(&server, "").run().fails_with("530");
    assert!(!Desk::of("bob", server.url("/home/alice")).run("cp @file down").status.success());
    alice(&server).expect("file", &first);
    put(&alice(&server), "file", 4, 5000);
    assert_eq!(numbers(&alice(&server), "file"), [1, 4]);
    assert_clean(&server);
}
