use std::{fmt::Display, path::Path, thread, time::Duration};

use bytesize::ByteSize;

use super::four_streams;
use crate::{
    Options,
    contender::{Contender, FILE, Kind, random_file},
    harness::{
        crowd::Download,
        data::{MIB, noise},
        raw::Control,
        server::{Dsi, Server},
    },
    report::{Spread, at_most, mib, row, table},
    slow_disk::SlowDisk,
    usage::{Usage, measure},
};

const COLUMNS: &[&str] =
    &["File", "Store", "Up, seconds a GiB", "CPU", "Peak MiB", "Down, seconds a GiB", "CPU", "Peak MiB"];

/// One server takes a file of ten times the size. Then it and empty ones take turns at the usual size.
pub(super) fn by_file_size(options: &Options) {
    table(&format!("Ten times the size; {} rounds of the smaller", options.rounds), 2, COLUMNS);
    let (start, size) = (|| Contender::start(Kind::Ours(Dsi::Blob)), options.size);
    let round =
        |server: &Contender, size: ByteSize| up_and_down(server, &random_file(size.as_u64()).path("source"));
    let full = start();
    let large = round(&full, size * 10u64);
    let (in_empty, in_full): (Vec<_>, Vec<_>) =
        (0..options.rounds).map(|_| (round(&start(), size), round(&full, size))).unzip();
    print_row(size, &"empty", &in_empty);
    print_row(size * 10u64, &"empty", &[large]);
    print_row(size, &"holds ten times that, and more", &in_full);

    let upload = |rounds: &[[Usage; 2]]| rounds.iter().map(|[up, _]| up.seconds).collect::<Spread>().median();
    let ratio = upload(&in_full) / upload(&in_empty);
    table("Slowing with size", 1, &["Figure", "Measured", "Target"]);
    row(&[
        &"An upload into the fuller store, over one into an empty store",
        &format!("{ratio:.2}"),
        &at_most(1.1, ratio),
    ]);
    with_stalled_downloads();
}

/// The server is started afresh for each, so that no memory of the upload is there to be used again.
fn with_stalled_downloads() {
    const LIMIT: u64 = 150 << 20;
    let columns = ["Download", "Idle MiB", "Added MiB", "Limit MiB", "Within it"];
    table("Server memory with 40 downloads that stop reading, one round", 1, &columns);
    let mut server = Server::start(Dsi::Blob);
    Control::login(server.port, "alice").store(FILE, &noise(1, 64 * MIB)).is(226);
    for download in [Download::Plain, Download::Delta] {
        server.restart();
        let idle = measure(server.process.id(), || drop(Control::login(server.port, "alice"))).peak_bytes;
        let stalled = measure(server.process.id(), || {
            let _held = download.stall(&server, FILE, 40);
            thread::sleep(Duration::from_secs(3));
        });
        let added = stalled.peak_bytes.saturating_sub(idle);
        let verdict = if added <= LIMIT { "yes" } else { "NO" };
        row(&[&format!("{download:?}"), &mib(idle), &mib(added), &mib(LIMIT), &verdict]);
    }
}

pub(super) fn on_a_slow_disk(options: &Options) {
    let (size, rate) = (options.size.as_u64(), options.slow_rate.as_u64());
    let scratch = random_file(size);
    table(
        &format!("Server memory on a disk that writes {} a second, one round", options.slow_rate),
        2,
        COLUMNS,
    );
    for dsi in [Dsi::Blob, Dsi::Posix] {
        let disk = SlowDisk::new(2 * size + (256 << 20), rate);
        let server = Contender::Ours(disk.start_server(dsi));
        let round @ [upload, _] = up_and_down(&server, &scratch.path("source"));
        print_row(options.size, &Kind::Ours(dsi), &[round]);
        assert!(
            upload.seconds > 0.8 * size as f64 / rate as f64,
            "the throttle did not hold the upload back"
        );
    }
}

fn up_and_down(server: &Contender, source: &Path) -> [Usage; 2] {
    let client = four_streams("alice");
    crate::contender::warm(source);
    let round = [server.upload(&client, source), server.download(&client)];
    server.verify("alice", FILE, source);
    round
}

fn print_row(size: ByteSize, store: &dyn Display, rounds: &[[Usage; 2]]) {
    let gibibytes = size.as_u64() as f64 / f64::from(1 << 30);
    let pace = |way: usize| rounds.iter().map(|round| round[way].seconds / gibibytes).collect::<Spread>();
    let cpu = |way: usize| rounds.iter().map(|round| round[way].cpu_seconds / gibibytes).collect::<Spread>();
    let peak = |way: usize| mib(rounds.iter().map(|round| round[way].peak_bytes).max().unwrap());
    row(&[&size, store, &pace(0), &cpu(0), &peak(0), &pace(1), &cpu(1), &peak(1)]);
}
