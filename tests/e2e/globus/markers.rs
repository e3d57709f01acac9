//! Preliminary replies come as often as a client asks, and never to one that cannot read them.

use std::{fs::File, io::Read, net::TcpListener};

use super::ALICE;
use crate::harness::{
    process::{Launch, PATIENCE, wait_for},
    raw::{Blocks, Control},
    server::{Dsi, Server, Setup},
};

/// A server with a file `huge`, whose end no test reaches.
fn with_huge_file() -> (Server, Control) {
    let server = Server::start(Dsi::Posix);
    let control = Control::login(server.port, "alice");
    File::create(server.setup.store().join("home/alice/huge")).unwrap().set_len(1 << 40).unwrap();
    (server, control)
}

/// Waits for a marker with this `code` whose `field` is above 0, and then aborts the command.
fn expect_progress(control: &mut Control, code: u16, field: &str) {
    wait_for("progress", || {
        let marker = control.reply().is(code);
        assert!(marker.contains("\n Timestamp: "), "{marker}");
        let count = marker.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        (count.parse::<u64>().unwrap() > 0).then_some(())
    });
    control.ask("ABOR").is(426);
    control.reply().is(226);
}

#[test]
fn a_checksum_reports_its_progress_on_request() {
    let (_server, mut control) = with_huge_file();
    control.ask("OPTS CKSM markers=1;").is(200);
    control.send("CKSM MD5 0 -1 huge");
    expect_progress(&mut control, 113, " Bytes Processed: ");
    assert_eq!(control.ask("CKSM ADLER32 0 2 huge").is(213), "00020001");
}

#[test]
fn a_download_reports_its_progress_on_request() {
    let (_server, mut control) = with_huge_file();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    control.ask("MODE E").is(200);
    control.ask("OPTS RETR Parallelism=1,1,1;markers=1;").is(200);
    control.ask(&format!("EPRT |1|127.0.0.1|{}|", listener.local_addr().unwrap().port())).is(200);
    control.send("RETR huge");
    control.reply().is(150);
    let mut data = listener.accept().unwrap().0;
    data.read_exact(&mut [0; 100_000]).unwrap();
    expect_progress(&mut control, 112, " Stripe Bytes Transferred: ");
}

#[test]
fn trev_sets_each_kind_of_upload_marker() {
    let server = Setup::new(Dsi::Blob).flags(&["--marker-interval", "1h"]).start();
    let mut control = Control::login(server.port, "alice");
    control.ask("MODE E").is(200);
    for (on, off, code) in [("PERF", "RESTART", 112), ("RESTART", "PERF", 111)] {
        control.ask(&format!("TREV {on} 1")).is(200);
        control.ask(&format!("TREV {off} 0")).is(200);
        let [mut data] = control.begin("STOR file");
        data.block(0, &[1; 1 << 20]);
        control.reply().is(code);
        data.end_of_file(1);
        let last = std::iter::repeat_with(|| control.reply()).find(|reply| reply.code != code);
        last.unwrap().is(226);
    }
}

/// The scripted client checks that each fits one TLS record.
#[test]
fn many_ranges_come_in_several_markers() {
    const RANGES: usize = 1500;
    let server = Setup::new(Dsi::Posix).flags(&["--marker-interval", "1h"]).start();
    let mut control = Control::login(server.port, "alice");
    control.ask("MODE E").is(200);
    let [mut data] = control.begin("STOR file");
    (0..RANGES).for_each(|number| data.block(10_000_000 + 2 * number, b"x"));
    drop(data);
    let markers = std::iter::repeat_with(|| control.reply()).take_while(|reply| reply.code == 111);
    assert_eq!(markers.map(|marker| marker.text.split(',').count()).sum::<usize>(), RANGES);
}

#[test]
fn ftplib_gets_one_reply_to_a_site_command_unless_it_asks_for_more() {
    let server = Setup::new(Dsi::Blob).flags(&["--marker-interval", "10ms"]).start();
    let mut control = Control::login(server.port, "alice");
    control.store("file", b"one").is(226);
    let script = "
import json
items = lambda reply: [item for line in reply.splitlines()[1:-1] for item in json.loads(line)['items']]
print('watching', flush=True)
print([item['size'] for item in items(ftp.sendcmd('SITE WATCH path=file after=1'))])
for _ in range(70):
    ftp.sendcmd('SITE CLONE from=file path=long message=' + 'm' * 1000)
print(len(items(ftp.sendcmd('SITE VERSIONS path=long'))))
ftp.sendcmd('OPTS SITE markers=1;')
print(ftp.sendcmd('SITE WATCH path=file after=2'))";
    let mut client = ALICE.ftplib(&server, script).launch();
    client.first_line();
    // A GSI login gets its 113 replies, and many of them pass the time.
    let mut other = Control::login(server.port, "alice");
    other.send("SITE WATCH path=file after=1");
    (0..30).for_each(|_| _ = other.reply().is(113));
    control.store("file", b"second").is(226);
    assert_eq!(client.wait(PATIENCE).succeeds(), "watching\n[6]\n70\n113 Working.\n");
}
