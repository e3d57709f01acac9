//! Clients that stop in the middle of a transfer, and a provider that does.

use std::{fs, io::Write};

use crate::{
    cli::Desk,
    harness::{
        crowd::Download,
        data::{MIB, assert_same, files_below, noise},
        process::{Launch, command},
        raw::{Blocks, Control},
        server::{Dsi, Server, Setup},
    },
};

/// No time limit of the server frees what is stuck before the test gives up.
fn start() -> Server {
    Setup::new(Dsi::Blob).flags(&["--stall-timeout", "1h", "--gc-interval", "0s"]).start()
}

/// Takes bob through every kind of transfer.
fn bob_is_served(server: &Server) {
    let (mut control, desk) = (Control::login(server.port, "bob"), Desk::of("bob", server.url("")));
    for (name, content) in [("small", noise(2, 1000)), ("large", noise(3, 9 * MIB))] {
        control.store(name, &content).is(226);
        assert_same(&control.fetch(&format!("RETR {name}")), &content, name);
        desk.run(&format!("cp --verify @{name} {name}")).succeeds();
        assert_same(&desk.read(name), &content, name);
    }
    assert_eq!(control.lines("NLST"), ["large", "small"]);
}

#[test]
fn downloads_that_stop_reading_hold_up_no_other_user() {
    let server = start();
    Control::login(server.port, "alice").store("f", &noise(1, 32 * MIB)).is(226);
    let _stalled = [Download::Delta.stall(&server, "f", 60), Download::Plain.stall(&server, "f", 20)];
    bob_is_served(&server);
}

#[test]
fn uploads_that_stop_sending_hold_up_no_other_user() {
    let (server, part) = (start(), noise(1, 3 * MIB + 5));
    let stall = |index: usize| {
        let mut control = Control::login(server.port, "alice");
        control.ask("MODE E").is(200);
        let [mut data] = control.begin(&format!("STOR {index}"));
        data.header(0, 4 * MIB, 0);
        data.write_all(&part).unwrap();
        (control, data)
    };
    let _stalled: Vec<_> = (0..24).map(stall).collect();
    bob_is_served(&server);
}

#[test]
fn reads_that_a_provider_never_answers_hold_up_no_other_user() {
    let mut server = start();
    Control::login(server.port, "alice").store("f", &noise(1, 2 * MIB)).is(226);
    server.restart();
    // Opening a pipe that nobody writes takes for ever.
    let files = files_below(&server.setup.store());
    let pack = files.iter().find(|file| file.extension().is_some_and(|end| end == "pack")).unwrap();
    fs::remove_file(pack).unwrap();
    command("mkfifo").arg(pack).run().succeeds();
    let workers = 4 * std::thread::available_parallelism().unwrap().get();
    let waiting = [Download::Plain, Download::Delta].map(|kind| kind.begin(&server, "f", workers.min(50)));
    bob_is_served(&server);
    let data = &waiting[0][0].1;
    data.set_nonblocking(true).unwrap();
    assert_eq!(data.peek(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock, "the read has ended");
}
