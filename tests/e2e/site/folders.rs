//! The folders that hold a `client.env`.

use std::fs;

use super::{FirstRun, ISSUE_JANE, LOG_IN, shell};
use crate::harness::{data::Scratch, pki};

#[test]
fn an_issued_folder_works_in_any_place_and_shell() {
    let scratch = Scratch::new();
    let server = FirstRun::start(&scratch, "data", "");
    server.run(&scratch, "data", ISSUE_JANE).succeeds();
    fs::rename(scratch.path("jane"), scratch.path("it's $moved")).unwrap();
    // The first place now belongs to another user.
    server.run(&scratch, "data", "blobferry user add bob; blobferry user issue bob --out jane").succeeds();
    std::os::unix::fs::symlink("it's $moved/client.env", scratch.path("link")).unwrap();
    for program in ["bash", "dash"] {
        for source in [r#". ./it\'s*/client.env"#, r#"cd it\'s*; . ./client.env"#, ". ./link"] {
            let script = format!("({source}; cd /; blobferry ls $BLOBFERRY_URL/home)");
            assert_eq!(shell(&scratch, program, &script).succeeds().trim_end_matches(['/', '\n']), "jane");
        }
    }
    server.run(&scratch, r"./it\'s*", LOG_IN).succeeds();
}

#[test]
fn a_moved_data_folder_works_for_its_server_and_its_clients() {
    let scratch = Scratch::new();
    let server = FirstRun::start(&scratch, "data", "");
    server.run(&scratch, "data", "blobferry cp data/grid-mapfile $BLOBFERRY_URL/public/file").succeeds();
    fs::copy(scratch.path("data/client.env"), scratch.path("client.env")).unwrap();
    server.stop();
    fs::rename(scratch.path("data"), scratch.path("moved")).unwrap();
    shell(&scratch, "sh", r#". moved/client.env; test "$X509_CERT_DIR" -ef moved/pki/certificates"#)
        .succeeds();
    let server = FirstRun::start(&scratch, "moved", "");
    server
        .run(&scratch, "moved", "blobferry cp $BLOBFERRY_URL/public/file file; cmp file moved/grid-mapfile")
        .succeeds();
    server.run(&scratch, ".", LOG_IN).fails_with("keep client.env in its folder");
}

#[test]
fn issue_makes_no_folder_that_could_not_log_in() {
    let scratch = Scratch::new();
    let server = FirstRun::start(&scratch, "data", "");
    server.run(&scratch, "data", "blobferry user add jane").succeeds();
    let issue = |flags: &str| {
        server.run(&scratch, "data", &format!("export HOME=$PWD; blobferry user issue jane {flags}"))
    };
    issue("--ca-dir absent").fails_with("cannot use --ca-dir");
    issue(&format!("--ca-dir {}", pki::file("certificates").display())).fails_with("lacks the server's CA");
    issue("--out -").fails_with("standard input or output");
    assert!(!scratch.path("jane-credentials").exists());
    issue("--out=~/jane").succeeds();
    server.run(&scratch, "jane", LOG_IN).succeeds();
}
