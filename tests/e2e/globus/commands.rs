//! Each command of the Globus server, by the tables in docs/compatibility.md.

use std::{collections::BTreeSet, fs, os::unix::fs::symlink};

use super::{plant_tree, with_tree};
use crate::{
    gfal::despite_crashes,
    harness::{
        data::{MIB, assert_same, noise},
        on_each_backend, pki,
        process::Launch,
        raw::Control,
        server::{Dsi, Server},
        stock::StockServer,
        url_copy::UrlCopy,
    },
};

on_each_backend!(
    rdel_removes_a_tree_or_nothing,
    trnc_shortens_a_file_and_never_extends_it,
    storattr_dates_and_checks_the_next_upload_only
);

const MANUAL: &str = include_str!("../../../docs/compatibility.md");

/// The examples of the manual's table under `heading`, each with the cell after it.
fn examples(heading: &str) -> Vec<(&'static str, &'static str)> {
    let section = MANUAL.split_once(heading).unwrap().1.split("\n#").next().unwrap();
    let rows = section.lines().filter_map(|line| line.strip_prefix("| `")?.split_once("` | "));
    rows.flat_map(|(lines, rest)| {
        lines.split("`, `").map(move |line| (line, rest.split(" |").next().unwrap()))
    })
    .collect()
}

/// Runs `line` on a fresh data port if it moves data, and gives the last reply.
fn run(control: &mut Control, line: &str) -> (u16, String) {
    let line = &line.replace("\\|", "|");
    let reply = match line.split(' ').next().unwrap() {
        "APPE" | "ESTO" | "STOR" => {
            let [data] = control.begin(line);
            drop(data);
            control.verdict()
        }
        "ERET" | "LIST" | "MLSD" | "MLSR" | "NLST" | "RETR" => {
            let [data] = control.begin(line);
            std::io::read_to_string(data).unwrap();
            control.verdict()
        }
        _ => control.ask(line),
    };
    (reply.code, reply.text)
}

#[test]
fn both_servers_accept_each_example_of_the_manual() {
    let (server, stock) = (Server::start(Dsi::Blob), StockServer::start());
    let mut reference = Control::login(stock.port, "alice");
    reference.ask(&format!("CWD {}", stock.path("").display())).is(250);
    plant_tree(&mut reference);
    let mut ours = with_tree(&server);
    let accepted = examples("### Accepted");
    for (line, _) in &accepted {
        let (theirs, own) = (run(&mut reference, line), run(&mut ours, line));
        assert!(theirs.0 < 400 && theirs.0 / 100 == own.0 / 100, "{line}: {theirs:?} and {own:?}");
    }

    // The stock server's own list shows that the tables lack no verb.
    let help = Control::login(stock.port, "alice").ask("SITE HELP").is(214);
    let verbs = help.lines().filter(|line| line.starts_with(' ')).flat_map(str::split_whitespace);
    let all = accepted.into_iter().chain(examples("### Refused"));
    let known: BTreeSet<_> =
        all.map(|(line, _)| line.split(' ').next().unwrap()).chain(["USER", "PASS"]).collect();
    let verbs: BTreeSet<_> = verbs.collect();
    assert!(verbs.len() > 50 && verbs.is_subset(&known), "{:?}", verbs.difference(&known));
}

#[test]
fn each_refusal_of_the_manual_gives_its_reason() {
    let server = Server::start(Dsi::Blob);
    let mut control = with_tree(&server);
    let refused = examples("### Refused");
    assert!(refused.len() > 15, "{refused:?}");
    for (line, reason) in refused {
        control.passive();
        control.ask(line).refuses(&reason.replace('`', ""));
    }
}

#[test]
fn the_server_names_the_account_its_version_and_the_task() {
    let server = Server::start(Dsi::Blob);
    let mut control = Control::login(server.port, "alice");
    assert_eq!(control.ask("SITE WHOAMI").is(200), "alice");
    assert_eq!(control.ask("SITE VERSION").is(200), concat!("Blobferry ", env!("CARGO_PKG_VERSION")));
    control.ask("SITE TASKID nightly-17").is(250);
    crate::harness::process::wait_for("the log", || {
        server.process.stderr().contains("nightly-17").then_some(())
    });
}

#[test]
fn gfal_copies_in_bulk_between_servers() {
    despite_crashes(|| {
        let (server, stock) = (Server::start(Dsi::Blob), StockServer::start());
        for number in 0..3 {
            fs::write(stock.path(&format!("out{number}")), noise(number, MIB)).unwrap();
        }
        let script = "
import gfal2, sys
context = gfal2.creat_context()
for source, target in zip(sys.argv[1:], sys.argv[2:]):
    urls = lambda start: [start + str(number) for number in range(3)]
    errors = context.filecopy(context.transfer_parameters(), urls(source), urls(target))
    assert not any(errors), [error and error.message for error in errors]";
        let mut python = pki::command_as("alice", "/usr/bin/python3");
        let outcome =
            python.args(["-c", script, &stock.url("out"), &server.url("file"), &stock.url("back")]).run();
        assert!(outcome.status.success(), "gfal-bulk: {}\n{}", outcome.status, outcome.stderr);
        for number in 0..3 {
            assert_same(
                &fs::read(stock.path(&format!("back{number}"))).unwrap(),
                &noise(number, MIB),
                "a copy",
            );
        }
    });
}

#[test]
fn globus_url_copy_may_name_the_usual_drivers() {
    let server = Server::start(Dsi::Blob);
    for options in ["-dcstack tcp,gsi", "-dcstack tcp -nodcau", "-dst-fsstack file"] {
        UrlCopy::new("alice").with(options).round_trip(options.as_bytes(), &server.url("file"));
    }
}

fn rdel_removes_a_tree_or_nothing(dsi: Dsi) {
    let server = Server::start(dsi);
    let mut control = with_tree(&server);
    control.ask("MKD kept").is(257);
    control.store("kept/file", b"kept").is(226);
    for path in ["~", "/", "/public"] {
        control.ask(&format!("SITE RDEL {path}")).refuses("nothing was removed");
    }
    Control::login(server.port, "bob").ask("SITE RDEL /home/alice/d").refuses("permission denied");
    if dsi == Dsi::Posix {
        let home = server.setup.store().join("home/alice");
        symlink("../kept", home.join("d/link")).unwrap();
        symlink("kept", home.join("top")).unwrap();
        (0..600).for_each(|number| fs::write(home.join(format!("d/sub/{number}")), "").unwrap());
        control.ask("SITE RDEL top").is(250);
    } else {
        control.ask("SITE RDEL kept/.versions").refuses("nothing was removed");
    }
    assert_eq!(control.fetch("RETR d/sub/b.raw"), b"d/sub/b.raw");
    control.ask("SITE RDEL d").is(250);
    assert_eq!(control.lines("NLST"), ["kept"]);
    assert_eq!(control.fetch("RETR kept/file"), b"kept");
}

fn trnc_shortens_a_file_and_never_extends_it(dsi: Dsi) {
    let (server, content) = (Server::start(dsi), noise(1, 3 * MIB));
    let mut control = Control::login(server.port, "alice");
    control.store("a file", &content).is(226);
    control.ask("SITE CHMOD 600 a file").is(200);
    control.ask(&format!("SITE TRNC {} a file", 3 * MIB + 1)).refuses("has only 3145728 bytes");
    control.ask("SITE TRNC 0 missing").refuses("no such file");
    for length in [3 * MIB, 2 * MIB + 5, 0] {
        control.ask(&format!("SITE TRNC {length} a file")).is(250);
        assert_same(&control.fetch("RETR a file"), &content[..length], "the rest");
    }
    assert!(control.ask("MLST a file").is(250).contains("UNIX.mode=0600;"));
}

fn storattr_dates_and_checks_the_next_upload_only(dsi: Dsi) {
    const ATTRIBUTES: &str =
        "SITE STORATTR modify=20200102030405;checksum.md5=900150983cd24fb0d6963f7d28e17f72;";
    let server = Server::start(dsi);
    let mut control = Control::login(server.port, "alice");
    control.ask(ATTRIBUTES).is(250);
    control.store("dated", b"abc").is(226);
    assert_eq!(control.ask("MDTM dated").is(213), "20200102030405");
    control.store("next", b"other").is(226);
    control.ask(ATTRIBUTES).is(250);
    control.store("next", b"abd").refuses("checksum");
    assert_eq!(control.fetch("RETR next"), b"other");
    assert_ne!(control.ask("MDTM next").is(213), "20200102030405");
}
