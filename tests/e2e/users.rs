//! `blobferry user`.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use crate::harness::{
    data::{Scratch, files_below},
    ftps::{PASSWORD, Proof},
    on_each_backend, pki,
    process::{Launch, Outcome, command},
    raw::Control,
    server::{BLOBFERRY, Dsi, Server, Setup, announced_port},
};

on_each_backend!(an_account_outlasts_a_restart_and_its_files_outlast_it);

fn an_account_outlasts_a_restart_and_its_files_outlast_it(dsi: Dsi) {
    let (mut server, scratch) = (Server::start(dsi), Scratch::new());
    let carol = server.add_user("carol");
    carol.curl().arg("-T").arg(scratch.write("file", b"kept")).arg(server.ftp_url("")).run().succeeds();
    server.restart();
    let fetch = || carol.curl().arg(server.ftp_url("file")).run();
    assert_eq!(fetch().succeeds(), "kept");
    let listed = server.manage("admin", &["list", "--json"], "").succeeds();
    let expected =
        serde_json::json!([{ "name": "carol", "admin": false, "password": true, "certificates": 0 }]);
    assert_eq!(listed.parse::<serde_json::Value>().unwrap(), expected);

    server.manage("admin", &["passwd", "carol"], "another horse\n").succeeds();
    fetch().fails_with("530");
    server.manage("admin", &["passwd", "carol"], &format!("{PASSWORD}\r\n")).succeeds();
    fetch().succeeds();
    server.manage("admin", &["remove", "carol"], "").succeeds();
    fetch().fails_with("530");
    assert_eq!(server.manage("admin", &["list", "--json"], "").succeeds(), "[]\n");
    assert_eq!(Control::login(server.port, "admin").fetch("RETR /home/carol/file"), b"kept");
}

#[test]
fn removal_ends_open_sessions_and_overrules_the_grid_mapfile() {
    let server = Server::start(Dsi::Blob);
    server.add_user("alice");
    let mut session = Control::login(server.port, "alice");
    server.manage("admin", &["remove", "alice"], "").succeeds();
    session.reply().refuses("withdrawn this login");
    pki::command_as("alice", BLOBFERRY).args(["ls", &server.url("")]).run().fails_with("alice was removed");
}

#[test]
fn bad_requests_name_their_cause() {
    let server = Server::start(Dsi::Blob);
    server.add_user("carol");
    server.manage("alice", &["add", "dave"], "").fails_with("only administrators");
    assert_eq!(server.manage("admin", &["revoke", "carol"], "").status.code(), Some(11));
    for (line, input, cause) in [
        ("add carol", "", "there is a user of that name"),
        ("add ../root", "", "a user name has"),
        ("add anonymous", "", "a user name has"),
        ("passwd carol", "short\n", "8 to 1024 bytes"),
        ("passwd carol", "", "standard input is empty"),
        ("passwd dave", PASSWORD, "no user of that name"),
        ("remove admin", "", "cannot remove themselves"),
        ("revoke carol", "", "the site's CA"),
    ] {
        server.manage("admin", &line.split(' ').collect::<Vec<_>>(), input).fails_with(cause);
    }
}

#[test]
fn a_password_reaches_neither_the_log_nor_the_disk() {
    let server = Setup::new(Dsi::Posix).flags(&["--log", "debug"]).start();
    server.add_user("carol").ftplib(&server, &format!("ftp.sendcmd('PASS {PASSWORD}')")).run().succeeds();
    Proof::Password(PASSWORD).ftplib(&server, "").run().fails_with("wrong user name");
    let mut texts = vec![server.process.stderr()];
    texts.extend(files_below(&server.setup.store()).iter().map(|file| fs::read_to_string(file).unwrap()));
    assert!(texts.iter().any(|text| text.contains("salt")), "the record was not found");
    assert!(texts.iter().all(|text| !text.contains(PASSWORD)));
}

#[test]
fn an_issued_certificate_works_with_every_client_until_it_is_revoked() {
    let scratch = Scratch::new();
    let here = scratch.path("");
    let mut server = command(BLOBFERRY)
        .args(["serve", "--listen", "127.0.0.1:0", "--data", "data"])
        .current_dir(&here)
        .launch();
    let port = announced_port(&mut server);
    let run = |folder: &str, script: &str| -> Outcome {
        let programs = Path::new(BLOBFERRY).parent().unwrap().display();
        let script = format!("PATH={programs}:$PATH; . {folder}/client.env; {script}");
        command("sh").args(["-ec", &script]).current_dir(&here).run()
    };
    run("data", "blobferry user issue jane").fails_with("no user of that name");
    run("data", "blobferry user add jane; blobferry user issue jane --out first").succeeds();
    run("data", "blobferry user issue jane --out first").fails_with("exists");
    assert!(!scratch.path("jane-credentials").exists());
    assert_eq!(scratch.path("first/key.pem").metadata().unwrap().permissions().mode() & 0o077, 0);

    scratch.write("file", b"jane's");
    run("first", "globus-url-copy file://$PWD/file $BLOBFERRY_URL/home/jane/file").succeeds();
    let curl = format!(
        "curl -sS --ssl-reqd --cacert first/ca.pem --cert $X509_USER_PROXY ftp://localhost:{port}/file"
    );
    assert_eq!(run("first", &curl).succeeds(), "jane's");
    run("first", "blobferry user list").fails_with("only administrators");

    let list = "blobferry ls $BLOBFERRY_URL/~/";
    run("data", "blobferry user revoke jane; blobferry user issue jane --out second").succeeds();
    run("first", list).fails_with("revoked");
    run("first", &curl).fails_with("530");
    assert_eq!(run("second", list).succeeds(), "file\n");

    // A fault in another file does not stand in the way.
    run("data", r#"echo '"unclosed' >> data/grid-mapfile"#).succeeds();
    run("data", "blobferry user remove jane; blobferry user add jane; blobferry user issue jane").succeeds();
    run("second", list).fails_with("revoked");
    run("jane-credentials", list).succeeds();
}
