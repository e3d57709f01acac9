//! An option takes effect on every path that accepts it.

use std::fs::File;

use super::{report_of, start};
use crate::{
    cli::Desk,
    harness::{
        data::{KIB, MIB, assert_same, noise},
        relay::Relay,
        stock::StockServer,
    },
};

#[test]
fn a_rate_holds_on_every_path() {
    let ((server, desk), stock) = (start(), StockServer::start());
    let (large, small) = (noise(1, 2 * MIB), noise(2, 300 * KIB));
    desk.folder.write("large", &large);
    desk.folder.write("small/a", &small);
    desk.folder.write("small/b", &noise(3, 300 * KIB));
    let (to_stock, from_stock) =
        (format!("@large {}", stock.url("large")), format!("{} @back", stock.url("large")));
    for pair in [
        "large @large",
        "@large down",
        "--no-delta @large down",
        "small/a @one",
        "- @input",
        "-r small @",
        "-r @small copy",
        &to_stock,
        &from_stock,
    ] {
        // Half a second for each.
        let size =
            if pair.contains("large") { large.len() } else { small.len() * (1 + pair.matches("-r").count()) };
        let mut command = desk.command(&format!("cp --limit-rate {} {pair}", 2 * size));
        let report = report_of(command.stdin(File::open(desk.folder.path("small/a")).unwrap()));
        assert!(
            report["seconds"].as_f64() > Some(0.39) && report["transferred"].as_u64() >= Some(size as u64),
            "{pair}: {report}"
        );
    }
    desk.expect("back", &large);
    desk.run(&format!("cp --limit-rate 1GB --offset 7 --length 9 @large {}", server.url("range"))).succeeds();
    desk.expect("range", &[&[0; 7], &large[7..16]].concat());
}

#[test]
fn streams_apply_to_a_delta_download_and_a_pipe_says_that_they_do_not() {
    let ((server, direct), content) = (start(), noise(1, 13 * MIB));
    direct.folder.write("up", &content);
    direct.run("cp up @file").succeeds();
    let (logins, counted) = std::sync::mpsc::channel();
    let relay = Relay::watching("127.0.0.1", server.port, move |sent| {
        sent.starts_with(b"AUTH").then(|| logins.send(()));
    });
    let desk = Desk::new(format!("gsiftp://localhost:{}/~/", relay.port));
    desk.folder.write("down", &content[..8 * MIB]);
    assert!(desk.json("cp -p 3 @file down")["transferred"].as_u64() < Some(6 * MIB as u64));
    assert_same(&desk.read("down"), &content, "the download");
    assert_eq!(counted.try_iter().count(), 3);
    assert!(desk.run("cp -p 3 --length 0 @file -").stderr.contains("one stream"));
}

#[test]
fn an_empty_range_between_servers_still_meets_its_terms() {
    let (_server, desk) = start();
    desk.folder.write("up", b"abc");
    desk.run("cp up @file").succeeds();
    desk.fails("cp --length 0 --expect 7 @file @copy", 10, "expected version 7");
    assert_eq!(desk.json("cp --length 0 -m note @file @copy")["version"], 1);
    assert_eq!(desk.json("stat @copy")["message"], "note");
    desk.fails("cp --offset 1.5 @file down", 2, "1.5");
}
