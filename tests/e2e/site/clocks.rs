//! Clients and servers whose clock is wrong, by libfaketime.

use std::fs;

use super::{FirstRun, ISSUE_JANE, LOG_IN, read};
use crate::harness::{
    clock::{FAKE_TIME, off_by},
    data::Scratch,
    process::{Launch, wait_for},
};

/// Its clock is off by what the file `clock` says at each moment.
fn start_with_clock(scratch: &Scratch, offset: &str, flags: &str) -> FirstRun {
    let mut serve = FirstRun::command(scratch, "data", flags);
    serve.envs(FAKE_TIME).env("FAKETIME_TIMESTAMP_FILE", scratch.write("clock", offset.as_bytes()));
    serve.env("FAKETIME_NO_CACHE", "1").launch().into()
}

#[test]
fn a_client_whose_clock_is_wrong_is_told_so() {
    let scratch = Scratch::new();
    start_with_clock(&scratch, "-30d", "").stop();
    let server = FirstRun::start(&scratch, "data", "");
    let fails = |offset: &str, client: &str, cause: &str| {
        let script = format!("env '{}' {client}", off_by(offset).join("' '"));
        server.run(&scratch, "data", &script).fails_with(cause);
    };
    let ours = "blobferry cp /etc/os-release $BLOBFERRY_URL/public/file";
    for client in [ours, "globus-url-copy -list $BLOBFERRY_URL/public/"] {
        fails("+10m", client, "a clock is wrong: the client's is about 10 minutes ahead of the server's");
    }
    fails("-20d", ours, "a clock is wrong: the client's is about 20 days behind the server's");
    fails("-40d", ours, "a clock is wrong");
    fails("+6y", ours, "the clock of the machine that checked it says");
}

#[test]
fn a_start_with_the_clock_years_off_loses_no_certificate_and_no_revocation() {
    let scratch = Scratch::new();
    let server = FirstRun::start(&scratch, "data", "");
    let revoke_bob = "blobferry user add bob; blobferry user issue bob --out bob; blobferry user revoke bob";
    server.run(&scratch, "data", &format!("{ISSUE_JANE}; {revoke_bob}")).succeeds();
    server.stop();
    // Beyond the end of the host certificate, beyond that of the CA, and before the CA's start.
    for offset in ["+6y", "+40y", "-40y"] {
        start_with_clock(&scratch, offset, "").stop();
        let server = FirstRun::start(&scratch, "data", "");
        ["data", "jane"].iter().for_each(|user| drop(server.run(&scratch, user, LOG_IN).succeeds()));
        server.run(&scratch, "bob", LOG_IN).fails_with("revoked");
        server.stop();
    }
}

#[test]
fn a_server_that_first_ran_years_ahead_works_once_its_clock_is_set() {
    let scratch = Scratch::new();
    let server = start_with_clock(&scratch, "+3y", "--marker-interval 100ms");
    server.run(&scratch, "data", LOG_IN).fails_with("a clock is wrong");
    let ca = read(&scratch, "data/pki/ca.pem");
    fs::rename(scratch.write("right", b"+0"), scratch.path("clock")).unwrap();
    wait_for("a new certificate", || server.process.stderr().contains("reloaded the host").then_some(()));
    wait_for("a login", || server.run(&scratch, "data", LOG_IN).status.success().then_some(()));
    assert_eq!(read(&scratch, "data/pki/ca.pem"), ca);
}
