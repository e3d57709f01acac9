//! Servers whose clocks are wrong.

use super::alice;
use crate::{
    harness::{
        clock::off_by,
        data::{MIB, Scratch, noise},
        process::wait_for,
        raw::{Blocks, Control},
        server::{Dsi, Server, Setup},
        services::Services,
    },
    repository::{admin, numbers, put},
};

/// Makes a version that is kept for an hour, and a deleted file.
fn make_history(server: &Server) {
    let desk = alice(server);
    put(&desk, "kept", 1, 1000);
    desk.run("policy --keep-for 1h @kept").succeeds();
    put(&desk, "kept", 2, 1000);
    put(&desk, "deleted", 3, 1000);
    desk.run("rm @deleted").succeeds();
}

fn assert_gc_keeps_history(server: &Server) {
    assert!(!server.process.stderr().contains("cannot be preloaded"), "libfaketime is missing");
    admin(server).run("gc @").succeeds();
    assert_eq!(numbers(&alice(server), "kept"), [1, 2]);
    alice(server).expect(".versions/deleted/1", &noise(3, 1000));
}

#[test]
fn a_server_that_joins_days_ahead_purges_nothing_and_breaks_no_upload() {
    let services = Services::shared();
    // An object store would refuse the requests of such a server.
    let (catalog, packs) = (services.new_catalog(), Scratch::new());
    let provider = packs.path("packs").display().to_string();
    // The last `gc` must be the one that frees the space, and not a collection in the background.
    let flags = ["--marker-interval", "50ms", "--server-timeout", "5s", "--gc-interval", "0s"];
    let setup = || services.server(&catalog, &[&provider]).flags(&flags);
    let (right, content) = (setup().start(), noise(4, 2 * MIB));
    make_history(&right);
    let mut upload = Control::login(right.port, "alice");
    upload.ask("MODE E").is(200);
    let [mut data] = upload.begin("STOR file");
    data.block(0, &content[..MIB]);
    wait_for("a marker", || upload.reply().text.contains("0-1048576").then_some(()));

    let mut wrong = setup().wrapper(off_by("+8d")).start();
    let warns = |server: &Server| server.process.stderr().contains("clock differs from the database's");
    assert_eq!([&right, &wrong].map(warns), [false, true]);
    assert_gc_keeps_history(&wrong);
    data.block(MIB, &content[MIB..]);
    data.end_of_file(1);
    upload.verdict().is(226);
    alice(&wrong).expect("file", &content);

    // Its last heartbeat must not pass for one from the future.
    wrong.process.kill();
    alice(&right).run("rm --purge @file").succeeds();
    assert!(admin(&right).json("gc @")["bytes_removed"].as_u64().unwrap() >= 2 * MIB as u64);
}

#[test]
fn a_lone_server_that_starts_days_ahead_purges_nothing() {
    let mut server = Server::start(Dsi::Blob);
    make_history(&server);
    server.stop();
    let folder = server.setup.store().ancestors().nth(2).unwrap().to_owned();
    for _restart in 0..2 {
        let wrong = Setup::new(Dsi::Blob).folder(&folder).wrapper(off_by("+8d")).start();
        assert_gc_keeps_history(&wrong);
    }
    server.restart();
    assert_gc_keeps_history(&server);
}
