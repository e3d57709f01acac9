//! Writes at an offset that follow an unfinished upload, as gfal2 sends them after a seek.

use std::io::Write;

use crate::{
    gfal::despite_crashes,
    harness::{
        data::{MIB, Scratch, assert_same, noise},
        on_each_backend, pki,
        process::{Launch, wait_for},
        raw::{Blocks, Control},
        server::{Dsi, Server, Setup},
    },
};

on_each_backend!(
    what_gfal_writes_before_and_after_a_seek_is_in_the_file,
    a_patch_never_counts_on_or_publishes_the_upload_of_a_killed_client,
    only_a_patch_from_gfal_makes_a_seek_of_its_hang_up,
);

fn what_gfal_writes_before_and_after_a_seek_is_in_the_file(dsi: Dsi) {
    despite_crashes(|| seek_with_gfal(dsi));
}

fn seek_with_gfal(dsi: Dsi) {
    let (server, scratch) = (Server::start(dsi), Scratch::new());
    let long: Vec<_> = noise(1, 8 * MIB).iter().map(|byte| b'a' + byte % 26).collect();
    let mut control = Control::login(server.port, "alice");
    for name in ["over-old", "nothing-first"] {
        control.store(name, b"the file as it was before").is(226);
    }
    let script = "
import gfal2, os, sys, time
context = gfal2.creat_context()
for name, first, wait, offset in [
    ('new', 'hello', 0.3, 10),
    ('over-old', 'hello', 0.3, 10),
    ('at-once', 'hello', 0, 10),
    ('backwards', 'hello there', 0.3, 6),
    ('nothing-first', '', 1, 2),
    ('long', open(sys.argv[2]).read(), 0, 10),
]:
    file = context.open(sys.argv[1] + name, 'w')
    if first:
        file.write(first)
    time.sleep(wait)
    file.lseek(offset, 0)
    file.write('wor')
    file.write('ld')
    del file
os._exit(0)";
    let mut python = pki::command_as("alice", "/usr/bin/python3");
    let outcome = python.args(["-c", script, &server.url("")]).arg(scratch.write("long", &long)).run();
    assert!(outcome.status.success(), "gfal-python: {}\n{}", outcome.status, outcome.stderr);
    for (name, expected) in [
        ("new", &b"hello\0\0\0\0\0world"[..]),
        ("over-old", b"hello\0\0\0\0\0world"),
        ("at-once", b"hello\0\0\0\0\0world"),
        ("backwards", b"hello world"),
        ("nothing-first", b"\0\0world"),
        ("long", &[&long[..10], b"world", &long[15..]].concat()),
    ] {
        assert_same(&control.fetch(&format!("RETR {name}")), expected, name);
    }
}

/// Sends the first bytes of an upload of unknown length, and gives it up once they are stored.
fn break_off(server: &Server, name: &str) {
    let mut control = Control::login(server.port, "alice");
    control.ask("MODE E").is(200);
    let [mut data] = control.begin(&format!("STOR {name}"));
    data.block(0, b"hello");
    wait_for("a marker", || control.reply().text.contains("Marker 0-5").then_some(()));
}

fn a_patch_never_counts_on_or_publishes_the_upload_of_a_killed_client(dsi: Dsi) {
    let server = Setup::new(dsi).flags(&["--marker-interval", "20ms"]).start();
    let mut control = Control::login(server.port, "alice");
    control.ask("SITE CLIENTINFO appname=\"gfal2\";").is(250);
    control.store("old", b"old content").is(226);
    break_off(&server, "old");
    break_off(&server, "new");
    for (length, name) in [(None, "old"), (None, "new"), (Some(3), "new")] {
        control.passive();
        length.inspect(|length| drop(control.ask(&format!("ALLO {length}")).is(200)));
        control.ask(&format!("ESTO A 5 {name}")).refuses("your upload to this name is unfinished");
    }
    control.ask("MLST new").refuses("No such file");

    control.ask("ALLO 3").is(200);
    let [mut data] = control.begin("ESTO A 0 old");
    data.write_all(b"OLD").unwrap();
    drop(data);
    control.verdict().is(226);
    assert_eq!(control.fetch("RETR old"), b"OLD content");
}

fn only_a_patch_from_gfal_makes_a_seek_of_its_hang_up(dsi: Dsi) {
    let server = Server::start(dsi);
    let [mut gfal, mut other] = ["alice"; 2].map(|user| Control::login(server.port, user));
    other.store("f", b"old content").is(226);
    gfal.ask("SITE CLIENTINFO appname=\"gfal2\";").is(250);
    let [mut data] = gfal.begin("STOR f");
    data.write_all(b"hello").unwrap();
    drop(gfal);
    // The data ends after the control connection, so this cannot pass for a whole upload.
    std::thread::sleep(std::time::Duration::from_millis(200));
    drop(data);
    other.passive();
    other.ask("ESTO A 10 f").refuses("your upload to this name is unfinished");
    assert_eq!(other.fetch("RETR f"), b"old content");
}
