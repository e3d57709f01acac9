//! Our client over a long and lossy path: QUIC beside TCP, and small files.

use std::time::Duration;

use crate::{
    contender::{finish, write_random},
    harness::{
        data::Scratch,
        pki::command_as,
        process::command,
        server::{BLOBFERRY, Dsi, Setup},
    },
    long_link::LongLink,
    network::{address, shell},
    report::{Spread, row, table},
    usage::timed,
};

const SIZE: u64 = 128 << 20;
/// At 1% loss, one CUBIC stream would take minutes for `SIZE`.
const CUBIC_BYTES_PER_STREAM: u64 = 3 << 20;

pub(super) fn quic_beside_tcp() {
    let (link, scratch) = (LongLink::new(), Scratch::new());
    let server = Setup::new(Dsi::Blob).wrapper(link.far.enter()).listen(&format!("{}:0", address(2))).start();
    let run = |line: &str| {
        let url = |word: &str| word.replace('@', &server.url("").replace("localhost", &address(2)));
        let mut client = command_as("alice", BLOBFERRY);
        timed(|| finish(client.args(line.split_whitespace().map(url)).current_dir(scratch.path(""))))
    };
    let copy = |options: &str, from: &str, to: &str| run(&format!("cp --no-resume {options} {from} {to}"));
    let title =
        "MiB a second for an upload over 300 Mbit/s at 50 ms, login included; five rounds for the close ones";
    table(title, 1, &["Data channel", "No loss", "1% loss"]);
    for (name, congestion, streams) in [
        ("TCP, CUBIC, 1 stream", "cubic", Some(1)),
        ("TCP, CUBIC, 8 streams", "cubic", Some(8)),
        ("TCP, BBR, 1 stream", "bbr", Some(1)),
        ("TCP, BBR, 8 streams", "bbr", Some(8)),
        ("QUIC", "cubic", None),
    ] {
        shell(&format!("ip route replace {} dev near congctl {congestion}", address(2)));
        let [clean, lossy] = [0, 1].map(|loss| {
            let small = streams
                .filter(|_| loss > 0 && congestion == "cubic")
                .map(|count| count * CUBIC_BYTES_PER_STREAM);
            let size = small.unwrap_or(SIZE);
            write_random(&scratch.path("source"), size);
            link.lose(loss);
            let options = streams.map_or("--quic".to_owned(), |count| format!("-p {count}"));
            let rate = |_| (size >> 20) as f64 / copy(&format!("--no-delta {options}"), "source", "@file");
            let rates: Spread = (0..if small.is_some() || loss == 0 { 1 } else { 5 }).map(rate).collect();
            link.lose(0);
            let mut sum = command_as("alice", "sh");
            let check =
                r#"[ "$("$0" sum --alg sha256 "$1" | head -c 64)" = "$(sha256sum <"$2" | head -c 64)" ]"#;
            let url = server.url("file").replace("localhost", &address(2));
            finish(sum.args(["-c", check, BLOBFERRY, &url]).arg(scratch.path("source")));
            rates
        });
        row(&[&name, &clean, &lossy]);
    }
    assert_eq!(server.process.stderr().matches("quic=true").count(), 6, "QUIC fell back");

    table(
        "2,000 files of 4 KiB on that path, no loss",
        2,
        &["Folders", "Work", "Seconds", "In round trips", "To the upload"],
    );
    for folders in [1, 200] {
        let (tree, back) = (format!("tree{folders}"), format!("back{folders}"));
        for file in 0..2000 {
            let folder = scratch.path(&format!("{tree}/{}", file % folders));
            std::fs::create_dir_all(&folder).unwrap();
            write_random(&folder.join(file.to_string()), 4 << 10);
        }
        let remote = format!("@{tree}");
        let (up, down) = (copy("-r", &tree, &remote), copy("-r", &remote, &back));
        finish(command("diff").arg("-r").args([scratch.path(&tree), scratch.path(&back)]));
        for (work, seconds) in [("up", up), ("down", down), ("rm -r", run(&format!("rm -r {remote}")))] {
            let round_trips = (seconds / Duration::from_millis(50).as_secs_f64()).round();
            row(&[&folders, &work, &format!("{seconds:.1}"), &round_trips, &format!("{:.2}", seconds / up)]);
        }
    }
}
