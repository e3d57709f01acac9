//! A copy reads, checks and reports one version, whatever others write meanwhile.

use std::{fs::File, sync::Mutex};

use blobferry_client::{Client, Credential, Options, Position, Terms, TrustStore};
use serde_json::Value;
use tokio::runtime::Runtime;

use super::{report_of, start};
use crate::{
    cli::Desk,
    harness::{
        data::{MIB, assert_same, noise},
        pki,
        relay::Relay,
        server::Server,
    },
};

/// The version that the rival makes as its `count`th, which its length tells.
fn rival_content(count: usize) -> Vec<u8> {
    noise(count as u64, MIB + count)
}

/// A way to `server` on which a rival replaces `busy` before every command.
fn with_rival(server: &Server) -> (Relay, Desk) {
    let (proxy, runtime) = (pki::file("alice.proxy"), Runtime::new().unwrap());
    let trust = TrustStore::load(&pki::file("certificates")).unwrap();
    let options = Options::new(Credential::load(&proxy, &proxy).unwrap(), trust);
    let client = runtime.block_on(Client::connect(&server.url("").parse().unwrap(), options)).unwrap();
    let rival = Mutex::new((client, 0));
    let relay = Relay::watching("127.0.0.1", server.port, move |sent| {
        if sent.starts_with(b"ENC") {
            let (client, count) = &mut *rival.lock().unwrap();
            *count += 1;
            let terms = Terms::default();
            runtime.block_on(client.write(rival_content(*count), "busy", Position::Whole, &terms)).unwrap();
        }
    });
    let desk = Desk::new(format!("gsiftp://localhost:{}/~/", relay.port));
    (relay, desk)
}

#[test]
fn an_upload_is_verified_and_reported_as_the_version_that_it_made() {
    let ((server, direct), content) = (start(), noise(0, MIB + 1));
    direct.folder.write("up", &content);
    direct.run("cp up @source").succeeds();
    let (_relay, desk) = with_rival(&server);
    let (up, source) = (desk.folder.write("up", &content), server.url("source"));
    for from in ["up", "--no-delta up", "-", &source] {
        let mut command = desk.command(&format!("cp --verify {from} @busy"));
        let version = &report_of(command.stdin(File::open(&up).unwrap()))["version"];
        assert!(direct.json("stat @busy")["version"].as_u64() > version.as_u64());
        direct.expect(&format!(".versions/busy/{version}"), &content);
    }
}

#[test]
fn a_download_is_one_version_and_is_verified_against_it() {
    let (server, direct) = start();
    let (_relay, desk) = with_rival(&server);
    let check = |found: &[u8]| assert_same(found, &rival_content(found.len() - MIB), "the copy");
    for flags in ["--verify", "--verify --no-delta", "--no-resume", "--no-delta"] {
        assert_eq!(desk.json(&format!("cp {flags} @busy down"))["version"], Value::Null);
        check(&desk.read("down"));
    }
    let output = desk.command("cp --verify @busy -").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    check(&output.stdout);
    let report = desk.json(&format!("cp --verify @busy {}", server.url("copy")));
    assert_eq!((&report["version"], &report["transferred"]), (&1.into(), &report["bytes"]));
    direct.run("cp @copy down").succeeds();
    check(&direct.read("down"));
}
