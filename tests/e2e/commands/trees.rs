//! Commands on many names: their round trips do not grow with the number of names.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use crate::{
    cli::{Desk, on_each_server},
    harness::{
        process::{Launch, command},
        raw::Control,
        relay::Relay,
        stock::StockServer,
    },
};

on_each_server!(rm_and_mkdir_take_few_round_trips);

/// Runs a command through a relay that holds each request back, so that all that the client sends without
/// waiting for a reply passes at once. Returns the output, and how often something passed.
fn count_round_trips(desk: &Desk, line: &str) -> (String, usize) {
    let count = Arc::new(AtomicUsize::new(0));
    let counter = count.clone();
    let relay = Relay::watching("127.0.0.1", desk.port(), move |_| {
        counter.fetch_add(1, SeqCst);
        std::thread::sleep(Duration::from_millis(20));
    });
    (desk.by_port(relay.port).run(line).succeeds(), count.load(SeqCst))
}

fn rm_and_mkdir_take_few_round_trips(desk: &Desk) {
    for number in 0..150 {
        desk.folder.write(&format!("tree/{}/{}/a%41; {number} ", number % 2, number / 2), b"");
    }
    desk.run("cp -r tree @tree").succeeds();
    let (output, round_trips) = count_round_trips(desk, "rm -r --json @tree");
    assert!(output.contains("\"removed\":303") && round_trips < 70, "{round_trips} round trips: {output}");
    desk.fails("stat @tree", 3, "no such file");

    let deep = "d/".repeat(50);
    let (_, round_trips) = count_round_trips(desk, &format!("mkdir -p @{deep}"));
    assert!(round_trips < 35, "{round_trips} round trips");
    assert_eq!(desk.json(&format!("stat @{deep}"))["type"], "directory");
}

/// The stock server sends such a listing in several replies.
#[test]
fn a_large_subfolder_is_listed_whole() {
    let stock = StockServer::start();
    for (folder, count) in [("a", 1), ("large", 2500), ("z", 1)] {
        let folder = stock.path("tree").join(folder);
        fs::create_dir_all(&folder).unwrap();
        (0..count).for_each(|number| fs::write(folder.join(number.to_string()), "").unwrap());
    }
    stock_may_write(&stock.path("tree"));
    assert_eq!(Desk::new(stock.url("")).json("rm -r @tree")["removed"], 2506);
    assert!(!stock.path("tree").exists());
}

/// The stock server runs under an account of its own.
fn stock_may_write(tree: &std::path::Path) {
    command("chmod").args(["-R", "a+rwX"]).arg(tree).run().succeeds();
}

#[test]
fn a_name_with_a_control_character_in_a_subfolder_is_removed() {
    let stock = StockServer::start();
    fs::create_dir_all(stock.path("tree/sub")).unwrap();
    fs::write(stock.path("tree/sub/a\tb"), "").unwrap();
    stock_may_write(&stock.path("tree"));
    assert_eq!(Desk::new(stock.url("")).json("rm -r @tree")["removed"], 3);
}

#[test]
fn removing_many_names_checks_rights_names_the_failure_and_logs_each() {
    let (server, alice) = super::start();
    for line in ["mkdir -p @d/e", "clone @f @d/e/g", "share --read bob @d"] {
        alice.run(line).succeeds();
    }
    let bob = Desk::of("bob", server.url("/home/alice"));
    bob.fails("rm -r @d", 4, "for /home/alice/d/e/g");
    let mut control = Control::login(server.port, "alice");
    control.ask("SITE REMOVE path=d files=e/g%0A../f").refuses("not a name");
    control.ask("SITE REMOVE path=d folders=e").refuses("not empty");
    assert_eq!(alice.json("rm -r @d")["removed"], 3);
    let log = server.process.stderr();
    assert!(
        log.lines().any(|line| line.contains("removed a file") && line.contains("/home/alice/d/e/g")),
        "{log}"
    );
    control.ask("SITE REMOVE path=~ files=f").is(200);
    assert_eq!(alice.json("versions @f")[0]["version"], 1, "the history stays");
}
