//! Flags, variables and keys as people type them.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use super::{FirstRun, shell};
use crate::harness::{
    data::Scratch,
    process::{Launch, PATIENCE, command, wait_for},
    server::BLOBFERRY,
};

/// The home folder is `home`.
fn serve(scratch: &Scratch, words: &[&str]) -> FirstRun {
    let mut serve = command("env");
    serve.env("HOME", scratch.path("home")).env("BLOBFERRY_LISTEN", "127.0.0.1:0");
    serve.args(words).current_dir(scratch.path("")).launch().into()
}

#[test]
fn a_tilde_is_the_home_folder_in_a_key_a_flag_and_a_variable() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("home")).unwrap();
    scratch.write("home/site.toml", b"data = '~/key'\rprovider = ['~/one,~/two']\radmin = ['jane,bob']\r");
    let server = serve(&scratch, &[BLOBFERRY, "serve", "--config=~/site.toml"]);
    let users =
        server.run(&scratch, "home/key", "blobferry user add bob; blobferry user list --json").succeeds();
    assert_eq!(users.parse::<serde_json::Value>().unwrap()[0]["admin"], true);
    serve(&scratch, &["BLOBFERRY_DATA=~/variable", BLOBFERRY, "serve"]).stop();
    serve(&scratch, &[BLOBFERRY, "serve", "--data=~/flag"]).stop();
    shell(&scratch, "sh", "rm -r home/flag/store/catalog; HOME=$PWD/home blobferry recover --data=~/flag")
        .succeeds();
    for made in ["key/store", "one", "two", "variable/store", "flag/store/catalog"] {
        assert!(scratch.path("home").join(made).exists(), "{made}");
    }
    assert!(!scratch.path("~").exists() && !scratch.path("home/~").exists());
}

#[test]
fn a_store_in_a_folder_named_tilde_stays_in_use() {
    let scratch = Scratch::new();
    let server = FirstRun::start(&scratch, "./~/store", "");
    server.run(&scratch, "./~/store", "blobferry mkdir $BLOBFERRY_URL/public/kept").succeeds();
    server.stop();
    scratch.write("site.toml", b"data = '~/store'");
    let server = serve(&scratch, &[BLOBFERRY, "serve", "--config", "site.toml"]);
    server.run(&scratch, "./~/store", "blobferry stat $BLOBFERRY_URL/public/kept").succeeds();
    assert!(server.process.stderr().contains("is taken as it is written"));
}

#[test]
fn a_file_is_no_data_folder() {
    command(BLOBFERRY).args(["serve", "--check", "--data", BLOBFERRY]).run().fails_with("is not a folder");
}

#[test]
fn a_mistyped_variable_is_named() {
    let mut check = command(BLOBFERRY);
    check.envs([("BLOBFERRY_ADMINS", "jane"), ("BLOBFERRY_ADOPT", "true")]);
    check.envs([("BLOBFERRY_URL", "gsiftp://localhost"), ("BLOBFERRY_PORT", "1"), ("BLOBFERRY_LOG", "warn")]);
    let log = check.args(["serve", "--check"]).run().stderr;
    assert!(log.contains("did you mean BLOBFERRY_ADMIN?") && log.contains("give --adopt"), "{log}");
    assert_eq!(log.lines().count(), 2, "{log}");
}

#[test]
fn silent_connections_to_the_monitor_give_way_to_a_probe() {
    let scratch = Scratch::new();
    let server = FirstRun::start(&scratch, "data", "--monitor 127.0.0.1:0");
    let address =
        wait_for("the monitor", || Some(server.process.stdout().split_once("http://")?.1.trim().to_owned()));
    let mut connections: Vec<_> = (0..41).map(|_| TcpStream::connect(&address).unwrap()).collect();
    let mut answer = |index: usize| {
        let mut text = String::new();
        connections[index].set_read_timeout(Some(PATIENCE)).unwrap();
        let _ = connections[index].write_all(b"GET /healthz HTTP/1.0\r\n\r\n");
        let _ = connections[index].read_to_string(&mut text);
        text
    };
    // Had the probe waited for a place, connection 31 would have run out of time before it.
    assert_eq!([40, 31, 0].map(|index| answer(index).ends_with("ok\n")), [true, true, false]);
}

#[test]
fn the_text_log_shows_invisible_and_control_characters() {
    let scratch = Scratch::new();
    let server = FirstRun::start(&scratch, "da\u{202e}ta\nforged", "");
    scratch.write("da\u{202e}ta\nforged/grid-mapfile", b"/CN=jane jane\njunk\n");
    wait_for("the reload", || server.process.stderr().contains("reloaded the grid-mapfile").then_some(()));
    let log = server.process.stderr();
    assert!(log.contains("da\\u{202e}ta\u{fffd}forged/grid-mapfile, line 2"), "{log}");
}
