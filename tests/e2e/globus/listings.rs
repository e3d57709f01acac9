//! LIST, NLST, MLSR and MLSC, as the Globus server's clients and others send them.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
};

use super::{ALICE, plant_tree, with_tree};
use crate::{
    cli::Desk,
    gfal::despite_crashes,
    harness::{
        on_each_backend, pki,
        process::Launch,
        raw::Control,
        server::{Dsi, Server, Setup},
        stock::StockServer,
    },
};

on_each_backend!(listings_name_what_the_stock_server_names);

/// The name in a line of LIST.
fn name(line: &str) -> &str {
    (0..8).fold(line, |rest, _| rest.trim_start().split_once(' ').map_or(rest, |(_, after)| after))
}

fn listings_name_what_the_stock_server_names(dsi: Dsi) {
    let (server, stock) = (Server::start(dsi), StockServer::start());
    let mut reference = Control::login(stock.port, "alice");
    reference.ask(&format!("CWD {}", stock.path("").display())).is(250);
    plant_tree(&mut reference);
    let mut controls = [with_tree(&server), reference];
    for control in &mut controls {
        control.store("*", b"").is(226);
        control.ask("OPTS MLST Type;").is(200);
    }
    for line in [
        "LIST -d *",
        "LIST -l -a d",
        "LIST -d d",
        "LIST d/*.raw",
        "LIST -d d/[ls]*",
        "NLST d",
        "MLSR d",
        "MLSR d/a.raw",
    ] {
        let [own, theirs] = controls.each_mut().map(|control| {
            let lines = control.lines(line);
            let lines = lines.iter().map(|found| found.trim_matches('\r'));
            let names = lines.map(|found| if line.starts_with("LIST") { name(found) } else { found });
            let mut names: Vec<_> =
                names.filter(|name| !["", ".", ".."].contains(name)).map(str::to_owned).collect();
            names.sort();
            names
        });
        assert!(!own.is_empty() && own == theirs, "{line}: {own:?} and {theirs:?}");
    }
}

#[test]
fn the_options_of_ls_have_their_meaning() {
    let server = Server::start(Dsi::Blob);
    let mut control = with_tree(&server);
    control.ask("MFMT 20200101000000 d/long name.txt").is(213);
    control.ask("MFMT 20100101000000 d/sub").is(213);
    control.ask("MKD -data").is(257);
    control.store("-data/x", b"").is(226);
    for (line, expected) in [
        ("ls -l -a d", &["a.raw", "long name.txt", "sub"][..]),
        ("ls -d d", &["d"]),
        ("ls -lS d", &["long name.txt", "a.raw", "sub"]),
        ("ls -ltrF d", &["sub/", "long name.txt", "a.raw"]),
        ("ls -R d/sub", &["d/sub:", "b.raw", "empty", "", "d/sub/empty:"]),
        ("ls -data", &["x"]),
        ("ls d/*.none", &[]),
        ("nlist -R d/sub", &["d/sub/b.raw", "d/sub/empty"]),
    ] {
        let listed = ALICE.lftp(&server, line).run().succeeds();
        assert_eq!(listed.lines().map(name).collect::<Vec<_>>(), expected, "{line}");
    }
}

#[test]
fn ftplib_retrieves_the_names_from_nlst() {
    let server = Server::start(Dsi::Blob);
    with_tree(&server);
    let script = "
for folder in ['d/sub', 'd/sub/', '/home/alice/d/sub', '~/d/sub', 'd/sub/*.raw', 'd/sub/b.raw']:
    ftp.retrlines('RETR ' + ftp.nlst(folder)[0])
ftp.cwd('d/sub')
print(ftp.nlst(), ftp.nlst('.'))";
    let expected = "d/sub/b.raw\n".repeat(6) + "['b.raw', 'empty'] ['b.raw', 'empty']\n";
    assert_eq!(ALICE.ftplib(&server, script).run().succeeds(), expected);
}

#[test]
fn gfal_gets_bare_names_over_plain_ftp_too() {
    despite_crashes(|| {
        let server = Setup::new(Dsi::Blob).flags(&["--anonymous"]).start();
        Control::login(server.port, "admin").store("/public/notice", b"").is(226);
        let mut list = pki::command_as("alice", "gfal-ls");
        let outcome = list.env("GFAL_PYTHONBIN", "/usr/bin/python3").arg(server.ftp_url("public")).run();
        assert!(outcome.status.success(), "gfal-ls: {}\n{}", outcome.status, outcome.stderr);
        assert_eq!(outcome.stdout, "notice\n");
    });
}

#[test]
fn mlsr_follows_links_only_on_request_and_never_in_a_circle() {
    let server = Server::start(Dsi::Posix);
    let mut control = with_tree(&server);
    let home = server.setup.store().join("home/alice");
    fs::create_dir(home.join("top")).unwrap();
    symlink("../d/sub", home.join("top/link")).unwrap();
    symlink("../../top", home.join("d/sub/back")).unwrap();
    control.ask("OPTS MLSR Type;").is(200);
    assert_eq!(control.lines("MLSR top"), ["Type=cdir; .", "Type=slink; link"]);
    control.ask("OPTS MLSR TraverseSymbolicLinks=true;").is(200);
    let followed = [
        "Type=cdir; .",
        "Type=dir; link",
        "Type=dir; link/empty",
        "Type=file; link/b.raw",
        "Type=slink; link/back",
    ];
    assert_eq!(control.lines("MLSR top"), followed);
}

#[test]
fn mlsr_fails_at_an_unreadable_folder_or_marks_it() {
    let mut setup = Setup::new(Dsi::Posix);
    if rustix::process::geteuid().is_root() {
        setup = setup.wrapper(["setpriv", "--bounding-set=-dac_override,-dac_read_search"]);
    }
    let server = setup.start();
    let mut control = with_tree(&server);
    let locked = server.setup.store().join("home/alice/d/sub/empty");
    fs::set_permissions(&locked, Permissions::from_mode(0o000)).unwrap();
    let [_data] = control.begin("MLSR d");
    control.verdict().refuses("permission denied");
    control.ask("OPTS MLSR Type;onerror=continue;").is(200);
    assert!(control.lines("MLSR d").contains(&"Error=OpenFailed;Type=dir; sub/empty".to_owned()));
    fs::set_permissions(&locked, Permissions::from_mode(0o700)).unwrap();
}

/// The scripted client checks that each token is one TLS record.
#[test]
fn a_long_mlsc_comes_whole() {
    const FILES: usize = 4000;
    let server = Server::start(Dsi::Posix);
    let mut control = Control::login(server.port, "alice");
    control.ask("MKD many").is(257);
    let names: Vec<_> = (0..FILES).map(|number| format!("{number:0>250}")).collect();
    for name in &names {
        fs::write(server.setup.store().join("home/alice/many").join(name), "").unwrap();
    }
    control.send("MLSC many");
    let text = control.reply().is(150) + "\n" + &control.reply().is(250);
    let mut listed: Vec<_> = text.lines().filter_map(|line| Some(line.split_once("; ")?.1)).collect();
    listed.sort();
    assert!(listed == names, "{} names", listed.len());
    assert_eq!(Desk::new(server.url("")).run("ls @many").succeeds().lines().count(), FILES);
}
