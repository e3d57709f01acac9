//! Transfers spread over data nodes.

use std::{fs, io::Read, net::TcpListener};

use rustix::process::Signal;

use super::alice;
use crate::{
    harness::{
        data::{MIB, Scratch, assert_same, noise},
        process::{Launch, PATIENCE, wait_for},
        raw::{Blocks, Control, Reply, connect},
        server::{Dsi, Server, Setup},
        services::Services,
        stock::StockServer,
        url_copy::UrlCopy,
    },
    repository::numbers,
};

/// A front end that moves no data itself, and its nodes.
struct Site {
    front: Server,
    nodes: Vec<Server>,
    packs: Scratch,
}

impl Site {
    /// One node on each of `hosts`.
    fn start(hosts: &[&str], flags: &[&str]) -> Self {
        let (services, packs) = (Services::shared(), Scratch::new());
        let (catalog, folder) = (services.new_catalog(), packs.path("packs").display().to_string());
        let setup =
            || services.server(&catalog, &[&folder]).flags(&["--marker-interval", "100ms"]).flags(flags);
        let nodes: Vec<_> = hosts.iter().map(|host| setup().listen(&format!("{host}:0")).start()).collect();
        let names: Vec<_> =
            hosts.iter().zip(&nodes).map(|(host, node)| format!("{host}:{}", node.port)).collect();
        Self { front: setup().flags(&["--data-node", &names.join(",")]).start(), nodes, packs }
    }

    /// For each node, the bytes that its log shows for whole transfers by `verb`.
    fn moved(&self, verb: &str) -> Vec<usize> {
        let bytes = |line: &str| line.split_once(" bytes=")?.1.split(' ').next()?.parse::<usize>().ok();
        let total = |node: &Server| {
            let log = node.process.stderr();
            log.lines()
                .filter(|line| line.contains(verb) && line.contains("complete"))
                .filter_map(bytes)
                .sum()
        };
        self.nodes.iter().map(total).collect()
    }

    #[track_caller]
    fn assert_spread(&self, verb: &str, total: usize) {
        let moved = self.moved(verb);
        assert!(moved.iter().all(|bytes| *bytes > 0) && moved.iter().sum::<usize>() == total, "{moved:?}");
    }
}

const THREE: [&str; 3] = ["127.0.0.1"; 3];
const SIZE: usize = 13 * MIB + 17;

#[test]
fn globus_url_copy_stripes_between_us_and_the_stock_server() {
    let (site, stock, content) = (Site::start(&THREE, &[]), StockServer::start(), noise(1, SIZE));
    fs::write(stock.path("out"), &content).unwrap();
    let variants = ["-stripe", "-stripe -p 2 -dcpriv", "-stripe -sbs 65536 -nodcau"];
    for options in variants {
        let client = UrlCopy::new("alice").with(options);
        client.copy(&stock.url("out"), &site.front.url("f")).succeeds();
        client.copy(&site.front.url("f"), &stock.url("back")).succeeds();
        assert_same(&fs::read(stock.path("back")).unwrap(), &content, options);
    }
    assert_eq!(numbers(&alice(&site.front), "f"), [1, 2, 3]);
    // A lone stock server connects to every stripe, and gives all the data to the first.
    assert_eq!(site.moved("ESTO STRIPE").iter().sum::<usize>(), variants.len() * SIZE);
    site.assert_spread("ERET STRIPE", variants.len() * SIZE);
}

#[test]
fn globus_url_copy_stripes_local_files_and_from_many_nodes_to_many() {
    let (from, to) = (Site::start(&THREE, &[]), Site::start(&THREE[1..], &[]));
    let (client, content) = (UrlCopy::new("alice").with("-stripe -p 2"), noise(2, SIZE));
    client.round_trip(b"", &from.front.url("empty"));
    client.round_trip(&content, &from.front.url("f"));
    from.assert_spread("ERET STRIPE", SIZE);
    client.copy(&from.front.url("f"), &to.front.url("f")).succeeds();
    alice(&to.nodes[0]).expect("f", &content);
    from.assert_spread("ERET STRIPE", 2 * SIZE);
    to.assert_spread("ESTO STRIPE", SIZE);
}

#[test]
fn a_tree_is_copied_over_connections_that_are_used_again() {
    let (site, scratch) = (Site::start(&THREE[1..], &[]), Scratch::new());
    let files = [("a", 9 * MIB), ("b", 0), ("inner/c", 100), ("inner/d", 5 * MIB)];
    files.iter().for_each(|(name, size)| drop(scratch.write(&format!("up/{name}"), &noise(1, *size))));
    let client = UrlCopy::new("alice").with("-stripe -fast -r -cd");
    client.upload(&scratch.path("up/"), &site.front.url("tree/")).succeeds();
    client.download(&site.front.url("tree/"), &scratch.path("down/")).succeeds();
    for (name, size) in files {
        assert_same(&fs::read(scratch.path(&format!("down/{name}"))).unwrap(), &noise(1, size), name);
    }
}

#[test]
fn our_client_stripes_up_down_and_across() {
    let (site, content) = (Site::start(&THREE, &[]), noise(3, SIZE));
    let desk = alice(&site.front);
    desk.folder.write("up", &content);
    for line in ["up @f", "@f @g", "@g down"] {
        desk.run(&format!("cp --stripe {line}")).succeeds();
    }
    assert_same(&desk.read("down"), &content, "the download");
    desk.expect("g", &content);
    site.assert_spread("ESTO STRIPE", 2 * SIZE);
    site.assert_spread("ERET STRIPE", 2 * SIZE);
}

fn striped_ports(control: &mut Control) -> Vec<u16> {
    let port = |line: &str| {
        let numbers: Vec<u16> = line.trim().split(',').filter_map(|part| part.parse().ok()).collect();
        Some(numbers.get(4)? * 256 + numbers.get(5)?)
    };
    control.ask("SPAS").is(229).lines().filter_map(port).collect()
}

#[test]
fn a_node_that_dies_fails_the_transfer_and_the_others_resume_it() {
    let (mut site, content) = (Site::start(&THREE[1..], &[]), noise(4, 3 * MIB));
    let mut control = Control::login(site.front.port, "alice");
    control.ask("MODE E").is(200);
    let mut stripes: Vec<_> = striped_ports(&mut control).into_iter().map(connect).collect();
    control.send("STOR f");
    stripes[0].block(0, &content[..MIB]);
    stripes[1].block(MIB, &content[MIB..2 * MIB]);
    wait_for("a marker", || control.reply().text.contains("0-2097152").then_some(()));
    site.nodes[1].process.kill();
    control.verdict().refuses("data node");
    control.ask("SIZE f").refuses("No such file");

    let [survivor] = striped_ports(&mut control)[..] else { panic!("a dead node is offered") };
    control.ask("REST 0-2097152").is(350);
    control.send("STOR f");
    let mut data = connect(survivor);
    data.block(2 * MIB, &content[2 * MIB..]);
    data.end_of_file(1);
    assert_eq!(control.verdict().is(226), "Transfer complete; stored as version 1.");
    alice(&site.front).expect("f", &content);
}

#[test]
fn our_client_outlasts_a_node() {
    let (mut site, content) = (Site::start(&THREE[1..], &[]), noise(5, 24 * MIB));
    let desk = alice(&site.front);
    desk.folder.write("up", &content);
    let copy = desk.command("cp --stripe --limit-rate 8MiB up @f").launch();
    let haspacks = || crate::harness::data::stored_bytes(&site.packs.path("")) > MIB as u64;
    wait_for("a pack", || haspacks().then_some(()));
    site.nodes[0].process.kill();
    copy.wait(PATIENCE).succeeds();
    assert!(site.front.process.stderr().contains("it has gone"));
    desk.expect("f", &content);
}

#[test]
fn a_gap_between_stripes_publishes_nothing() {
    let site = Site::start(&THREE[1..], &[]);
    let mut control = Control::login(site.front.port, "alice");
    control.ask("MODE E").is(200);
    let mut stripes: Vec<_> = striped_ports(&mut control).into_iter().map(connect).collect();
    control.send("STOR f");
    for (stripe, offset) in stripes.iter_mut().zip([0, 8]) {
        stripe.block(offset, b"data");
        stripe.end_of_file(1);
    }
    control.verdict().refuses("bytes 4-8");
    control.ask("SIZE f").refuses("No such file");
}

/// Has the second node open `f` only after `change`, and the first before it. Gives what was received.
fn download_across(site: &Site, change: impl FnOnce(&mut Control)) -> (Reply, Vec<u8>) {
    let (mut control, mut other) =
        (Control::login(site.front.port, "alice"), Control::login(site.front.port, "alice"));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    control.ask("MODE E").is(200);
    control.ask(&format!("PORT 127,0,0,1,{},{}", port / 256, port % 256)).is(200);
    site.nodes[1].process.signal(Signal::STOP);
    control.send("RETR f");
    let mut first = listener.accept().unwrap().0;
    change(&mut other);
    site.nodes[1].process.signal(Signal::CONT);
    let (opening, mut received) = (control.reply(), Vec::new());
    if opening.code != 150 {
        return (opening, received);
    }
    for data in [&mut first, &mut listener.accept().unwrap().0] {
        // The nodes take turns by 4 MiB, so each has one range, which it sends in order.
        let mut header = [0; 17];
        while header[0] & 0x08 == 0 {
            data.read_exact(&mut header).unwrap();
            let length = u64::from_be_bytes(header[1..9].try_into().unwrap());
            data.take(length).read_to_end(&mut received).unwrap();
        }
    }
    (control.verdict(), received)
}

#[test]
fn a_striped_download_never_mixes_two_versions_or_files() {
    let site = Site::start(&THREE[1..], &[]);
    let [first, second] = [6, 7].map(|seed| noise(seed, 4 * MIB + 100));
    let mut control = Control::login(site.front.port, "alice");
    for (name, content) in [("f", &first), ("other", &second), ("other", &first)] {
        control.store(name, content).is(226);
    }
    let (reply, received) = download_across(&site, |other| drop(other.store("f", &second).is(226)));
    reply.is(226);
    assert_same(&received, &first, "the version that was opened");

    // Both files have a version 2, of one size.
    let (reply, _) = download_across(&site, |other| {
        for (line, code) in [("RNFR f", 350), ("RNTO old", 250), ("RNFR other", 350), ("RNTO f", 250)] {
            other.ask(line).is(code);
        }
    });
    reply.refuses("another file took the name");
}

#[test]
fn a_node_serves_a_front_end_that_names_no_identity() {
    let server = Setup::new(Dsi::Blob).flags(&["--front-end", "/O=Grid/OU=Test/CN=stranger"]).start();
    Control::login(server.port, "alice").store("f", b"abcdef").is(226);
    let mut front = Control::authenticate(server.port, "stranger");
    front.ask("USER :node:127.0.0.1,alice").is(230);
    front.ask("DCAU N").is(200);
    assert_eq!(front.fetch("ERET STRIPE path=.versions/f/1 start=1 length=3 node=0 nodes=1"), b"bcd");
}

#[test]
fn nodes_and_front_ends_must_prove_who_they_are() {
    // The host certificate does not name the second address.
    let site = Site::start(&["127.0.0.1", "127.0.0.2"], &["--front-end", "/O=Grid/OU=Test/CN=stranger"]);
    let mut control = Control::login(site.front.port, "alice");
    assert_eq!(striped_ports(&mut control).len(), 1);
    assert!(site.front.process.stderr().contains("a data node is left out"));
    control.ask("ESTO STRIPE path=f ticket=00").refuses("not supported");

    let pose = |host| Control::authenticate(site.nodes[0].port, host).ask("USER :node:127.0.0.1,bob");
    pose("admin").refuses("not a front end");
    pose("stranger").is(230);
}
