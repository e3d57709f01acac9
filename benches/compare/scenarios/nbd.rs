//! Reads through `blobferry nbd`, beside qemu-nbd on a local file.

use super::images;
use crate::{
    Options,
    contender::{finish, warm},
    cores,
    harness::{
        data::Scratch,
        nbd::Export,
        pki::command_as,
        process::{Launch, command, wait_for},
        server::{BLOBFERRY, Dsi, Server},
    },
    report::{Spread, at_most, row, table},
};

/// A name, the words before and after the export's URI, and the highest ratios to qemu-nbd that the project
/// aims to have: not cached, and cached.
type Reads = (&'static str, &'static str, &'static str, [Option<f64>; 2]);

/// Each passes over many times the chunks that a mirror holds in memory, so a cached read comes from the
/// cache's folder and is verified. The last is no run that a mirror could read ahead of.
const READS: [Reads; 3] = [
    ("All data of v1.raw, `nbdcopy`", "nbdcopy", "null:", [Some(3.0), Some(1.2)]),
    (
        "20,000 reads of 4 KiB, 28 KiB apart, one at a time",
        "qemu-img bench -f raw -c 20000 -d 1 -s 4k -S 28k",
        "",
        [None, Some(1.2)],
    ),
    ("2,000 of them, 280 KiB apart", "qemu-img bench -f raw -c 2000 -d 1 -s 4k -S 280k", "", [None, None]),
];

pub(super) fn beside_qemu_nbd(options: &Options) {
    let (image, server, scratch) =
        (images::folder(options).join("v1.raw"), Server::start(Dsi::Blob), Scratch::new());
    finish(command_as("alice", BLOBFERRY).args(["cp", "--no-resume"]).arg(&image).arg(server.url("image")));
    warm(&image);
    let socket = scratch.path("qemu.socket");
    let _peer =
        command("qemu-nbd").args(["-rt", "-e", "8", "-f", "raw", "-k"]).args([&socket, &image]).launch();
    wait_for("qemu-nbd", || socket.exists().then_some(()));
    let local = format!("nbd+unix:///?socket={}", socket.display());

    let columns = ["Work", "Server", "Seconds", "Time / qemu-nbd", "Target", "Cores busy, %"];
    table(&format!("Seconds to read through NBD, {} rounds", options.rounds), 2, &columns);
    for (name, before, after, [cold_target, cached_target]) in READS {
        let read = |uri: &str| {
            cores::during(|| {
                finish(command("env").args(before.split(' ')).arg(uri).args(after.split_whitespace()))
            })
        };
        let turn = |_| {
            let host = Scratch::new();
            let mut nbd = command_as("alice", BLOBFERRY);
            nbd.args([
                "nbd",
                "--socket",
                "socket",
                "--state",
                "state",
                "--cache",
                "cache",
                &server.url("image"),
            ]);
            let export = Export::launch(nbd.current_dir(host.path("")));
            let loads = [read(&local), read(&export.uri), read(&export.uri)];
            finish(command("qemu-img").args(["compare", "-f", "raw", "-F", "raw", &export.uri]).arg(&image));
            loads
        };
        let turns: Vec<_> = (0..options.rounds).map(turn).collect();
        let seconds = |at: usize| Spread::from_iter(turns.iter().map(|turn| turn[at].seconds));
        let servers =
            [(name, "qemu-nbd", None), ("", "not cached", cold_target), ("", "cached", cached_target)];
        for (at, (work, server, target)) in servers.into_iter().enumerate() {
            let ratio = seconds(at).median() / seconds(0).median();
            let target = target.map(|target| at_most(target, ratio)).unwrap_or_default();
            let busy = Spread::from_iter(turns.iter().map(|turn| turn[at].busy_percent)).median();
            row(&[&work, &server, &seconds(at), &format!("{ratio:.2}"), &target, &format!("{busy:.0}")]);
        }
    }
}
