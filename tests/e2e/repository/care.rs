//! Scrub, backup and encryption.

use std::{fs, os::unix::fs::PermissionsExt};

use serde_json::{Value, json};

use super::{admin, packs, put, start};
use crate::{
    cli::Desk,
    harness::{
        data::{MIB, Scratch},
        process::Launch,
        server::{Dsi, Setup},
    },
};

fn key_file(folder: &Scratch, name: &str, digit: &str) -> String {
    let path = folder.write(name, digit.repeat(64).as_bytes());
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
    path.display().to_string()
}

#[test]
fn scrub_names_damage_and_an_upload_heals_it() {
    let (server, alice) = start(&[]);
    let (admin, content) = (admin(&server), put(&alice, "f", 1, MIB));
    alice.run("clone @f @g").succeeds();
    put(&alice, "f", 2, MIB);
    assert_eq!(admin.json("scrub @")["bytes"], 2 * MIB);

    let pack = &packs(&server)[0];
    let mut bytes = fs::read(pack).unwrap();
    bytes[5000] ^= 1;
    fs::write(pack, bytes).unwrap();
    let (text, json) = (admin.run("scrub @"), admin.run("scrub --json @"));
    assert_eq!([text.status.code(), json.status.code()], [Some(12); 2]);
    assert!(text.stdout.contains("damaged: /home/alice/g version 1\n"), "{text:?}");
    let named = json!([{ "path": "/home/alice/f", "version": 1 }, { "path": "/home/alice/g", "version": 1 }]);
    assert_eq!(serde_json::from_str::<Value>(&json.stdout).unwrap()["damaged"], named);
    alice.fails("cp @g down", 12, "damaged");

    put(&alice, "again", 1, MIB);
    admin.run("scrub @").succeeds();
    alice.expect("g", &content);
    alice.expect(".versions/f/1", &content);
}

#[test]
fn a_backup_replaces_a_lost_catalog() {
    let keys = Scratch::new();
    let key = key_file(&keys, "key", "a");
    let (mut server, alice) = start(&["--key-file", &key]);
    let (old, new) = (put(&alice, "f", 1, MIB), put(&alice, "f", 2, MIB));
    let desk = admin(&server);
    assert_eq!(desk.json("backup @ saved")["bytes"], desk.read("saved").len());
    assert_eq!(desk.folder.path("saved").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    put(&alice, "later", 3, 100);

    let store = server.setup.store();
    let restore =
        |file| format!("restore --data {} --key-file {key} {file}", store.parent().unwrap().display());
    desk.fails(&restore("saved"), 1, "in use");
    server.process.kill();
    desk.fails(&restore("saved"), 5, "has a catalog");
    fs::rename(store.join("catalog"), desk.folder.path("broken")).unwrap();
    desk.folder.write("cut", desk.read("saved").split_last().unwrap().1);
    desk.fails(&restore("cut"), 1, "cannot restore cut");
    assert_eq!(desk.json(&restore("saved"))["missing_chunks"], 0);

    server.restart();
    let alice = Desk::new(server.url(""));
    for line in ["scrub @", "gc @"] {
        admin(&server).run(line).succeeds();
    }
    alice.expect("f", &new);
    alice.expect(".versions/f/1", &old);
    alice.fails("stat @later", 3, "no such");
}

#[test]
fn an_encrypted_store_needs_its_key_and_can_change_it() {
    let folder = Scratch::new();
    let (old, new) = (key_file(&folder, "old", "1"), key_file(&folder, "new", "2"));
    let setup = |flags: &[&str]| Setup::new(Dsi::Blob).folder(&folder.path("")).flags(flags);
    let server = setup(&["--key-file", &old]).start();
    let content = put(&Desk::new(server.url("")), "f", 1, 10_000);
    let pack = packs(&server).remove(0);
    let sealed = fs::read(&pack).unwrap();
    assert!(!sealed.windows(16).any(|window| window == &content[..16]));
    drop(server);

    setup(&[]).command().run().fails_with("give its key file");
    setup(&["--key-file", &new]).command().run().fails_with("wrong key");
    drop(setup(&["--key-file", &new, "--previous-key-file", &old]).start());
    setup(&["--key-file", &old]).command().run().fails_with("wrong key");
    let server = setup(&["--key-file", &new]).start();
    Desk::new(server.url("")).expect("f", &content);
    assert_eq!(fs::read(pack).unwrap(), sealed);
}
