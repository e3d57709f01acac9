//! What the log and the last reply say about the file and the version of a transfer.

use std::io::Write;

use serde_json::{Value, json};

use crate::{
    cli::Desk,
    harness::{
        crowd::Download,
        data::{MIB, noise},
        process::wait_for,
        raw::{Blocks, Control},
        server::{Dsi, Server, Setup},
    },
};

fn start() -> Server {
    Setup::new(Dsi::Blob).flags(&["--log-format", "json", "--log", "debug"]).start()
}

fn records(server: &Server, message: &str) -> Vec<Value> {
    let log = server.process.stderr();
    log.lines()
        .filter_map(|line| line.parse::<Value>().ok())
        .filter(|record| record["message"] == message)
        .collect()
}

#[test]
fn every_kind_of_upload_names_its_version_in_the_reply_and_the_log() {
    let server = start();
    let mut control = Control::login(server.port, "alice");
    for line in ["STOR f", "APPE f", "ESTO A 1 f", "ESTO WRITE path=f expect=3"] {
        let [mut data] = control.begin(line);
        data.write_all(b"abc").unwrap();
        drop(data);
        control.verdict().is(226);
    }
    ["MODE E", "SITE PIPELINE"].into_iter().for_each(|line| _ = control.ask(line).is(200));
    let [mut data] = control.begin("STOR f");
    data.end_of_file(1);
    control.verdict().is(226);
    control.ask("ALLO 3").is(200);
    control.send("STOR f");
    data.block(0, b"abc");
    data.end_of_file(1);
    control.verdict().is(226);
    let alice = Desk::new(server.url(""));
    alice.folder.write("up", &noise(1, 2 * MIB));
    alice.run("cp up @f").succeeds();

    let commands = ["STOR", "APPE", "ESTO", "ESTO WRITE", "STOR", "STOR", "ESTO DELTA"];
    let mut transfers = records(&server, "transfer");
    transfers.retain(|record| record["command"] != "ERET CHUNKS");
    let logged = transfers.iter().map(|record| json!([record["command"], record["version"]]));
    assert_eq!(Vec::from_iter(logged), Vec::from_iter(commands.iter().zip(1..).map(|pair| json!(pair))));
    let replies = records(&server, "reply");
    for version in 1..=commands.len() {
        let text = format!("Transfer complete; stored as version {version}.");
        assert!(replies.iter().any(|reply| reply["code"] == 226 && reply["text"] == text), "{text}");
    }
}

#[test]
fn the_read_of_a_pin_is_logged_with_its_file_and_version() {
    let server = start();
    let mut control = Control::login(server.port, "alice");
    (0..2).for_each(|seed| drop(control.store("vm.raw", &noise(seed, 2000)).is(226)));
    let answer = control.ask("SITE PIN path=vm.raw holder=mirror lease_ms=600000").is(200);
    let pin = answer.split('"').find(|word| word.starts_with("/.pins/")).unwrap();
    control.store("vm.raw", b"later").is(226);
    drop(Download::Delta.stall(&server, pin, 1));
    let find = || records(&server, "transfer").into_iter().find(|record| record["command"] == "ERET CHUNKS");
    let record = wait_for("the record", find);
    assert_eq!(
        json!([record["path"], record["file"], record["version"]]),
        json!([pin, "/home/alice/vm.raw", 2])
    );
}
