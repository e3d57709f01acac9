//! Stores that go silent, refuse, fill up, or archive.

use super::{
    collect,
    relay::{Fault, Relay},
    setup,
    store::Store,
};
use crate::{
    cluster::alice,
    harness::{
        data::{MIB, Scratch, files_below, noise},
        disk::PrivateDisk,
        process::{Launch, wait_for},
        server::Server,
    },
    repository::{admin, put},
};

fn start_behind_relay(store: &Store, variables: &[&str]) -> (Relay, Server) {
    let relay = Relay::to(store);
    let setup = setup(&store.variables(&relay.endpoint), &[&store.provider()]);
    (relay, setup.wrapper(variables.iter().copied()).start())
}

#[test]
fn a_request_that_stalls_or_times_out_is_tried_again() {
    let (relay, server) = start_behind_relay(&Store::ceph(), &["AWS_READ_TIMEOUT=1s"]);
    let alice = alice(&server);
    for (seed, fault) in
        (1..).zip([Fault::Silence, Fault::Refusal(400, "RequestTimeout"), Fault::Refusal(503, "SlowDown")])
    {
        relay.once("PUT", fault);
        put(&alice, "f", seed, MIB);
        let puts = relay.requests("PUT");
        assert_eq!(puts[0], puts[1]);
    }
    for fault in [Fault::Silence, Fault::HalfAnswer] {
        relay.once("GET", fault);
        alice.expect("f", &noise(3, MIB));
    }
}

#[test]
fn a_request_that_moves_may_take_longer_than_the_stall_limit() {
    let store = Store::minio();
    let (relay, server) = start_behind_relay(&store, &["AWS_READ_TIMEOUT=4s", "AWS_MAX_ATTEMPTS=1"]);
    relay.once("PUT", Fault::Trickle);
    let content = put(&alice(&server), "f", 1, 15 * MIB);
    assert_eq!(relay.requests("PUT").len(), store.versions(".pack").len());
    alice(&server).expect("f", &content);

    relay.always("GET", Fault::Silence);
    let download = alice(&server).run("cp --retries 0 @f down");
    download.fails_with("the store was silent for 4s");
}

#[test]
fn a_provider_that_hangs_holds_up_neither_the_journal_nor_probes_nor_reads() {
    let (store, disks) = (Store::ceph(), Scratch::new());
    let (relay, folder) = (Relay::to(&store), disks.path("near"));
    let setup = setup(&store.variables(&relay.endpoint), &[&store.provider(), folder.to_str().unwrap()]);
    // No request ends by itself within the test.
    let setup =
        setup.wrapper(["AWS_READ_TIMEOUT=1h"]).flags(&["--journal-interval", "200ms", "--replicas", "2"]);
    let server = setup.start();
    let contents = [1, 2, 3, 4].map(|seed| put(&alice(&server), &format!("f{seed}"), seed, 100_000));

    relay.set(|_| Some(Fault::Silence));
    for name in ["a", "b", "c"] {
        let segments = || files_below(&folder.join("journal/segments")).len();
        let before = segments();
        alice(&server).run(&format!("mkdir @{name}")).succeeds();
        wait_for("a segment", || (segments() > before).then_some(()));
    }
    let providers = admin(&server).run("provider @ --json");
    let providers: serde_json::Value = serde_json::from_str(&providers.stdout).unwrap();
    assert_eq!(
        [&providers[0]["fault"], &providers[1]["fault"]].map(|fault| fault.as_str()),
        [None, Some("it does not answer in time")]
    );
    (1..).zip(&contents).for_each(|(seed, content)| alice(&server).expect(&format!("f{seed}"), content));

    std::fs::remove_file(folder.join("repository")).unwrap();
    wait_for("a probe of the folder", || server.process.stderr().contains("it has no label").then_some(()));
}

#[test]
fn a_full_minio_is_out_of_space_and_is_not_asked_again() {
    let disk = PrivateDisk::small(12 * MIB);
    let store = Store::minio_on(&disk);
    let (relay, server) = start_behind_relay(&store, &[]);
    let alice = alice(&server);
    std::fs::write(disk.outside().join("filler"), vec![1; 12 * MIB]).unwrap_err();
    // For a large object it answers 507 or 500.
    for (size, answer) in [(1000, "507 Insufficient Storage"), (MIB, "server reply 452")] {
        alice.folder.write("up", &noise(1, size));
        let upload = alice.run("cp --retries 0 up @f");
        assert!(upload.stderr.contains("No space left on device: provider"), "{upload:?}");
        upload.fails_with(answer);
    }
    let puts = relay.requests("PUT");
    assert_eq!(puts.iter().collect::<std::collections::BTreeSet<_>>().len(), puts.len());
}

#[test]
fn an_archived_pack_is_named_and_kept_and_serves_again_once_restored() {
    let store = Store::ceph();
    let (relay, server) = start_behind_relay(&store, &[]);
    let (alice, admin) = (alice(&server), admin(&server));
    // Half of the pack is dead, so the collector wants to rewrite it.
    let content = put(&alice, "whole", 1, 2 * MIB)[..MIB].to_vec();
    alice.folder.write("half", &content);
    alice.run("cp half @f").succeeds();
    alice.run("rm @whole").succeeds();
    let packs = store.versions(".pack");

    relay.always("GET", Fault::Refusal(403, "InvalidObjectState"));
    alice.run("cp --retries 0 @f down").fails_with("is archived; restore it");
    // Some 25 chunks lie in it.
    assert!(relay.requests("GET").len() < 8, "{:?}", relay.requests("GET"));
    assert!(admin.json("provider @")[0]["fault"].is_null());
    assert!(admin.run("scrub @").stdout.contains("is archived"));
    assert_eq!([collect(&server), collect(&server)], [(0, 0, false); 2]);
    assert_eq!(store.versions(".pack"), packs);

    relay.set(|_| None);
    admin.run("scrub @").succeeds();
    alice.expect("f", &content);
}

#[test]
fn an_upload_does_not_count_on_a_pack_that_is_archived_emptied_or_gone() {
    for store in [Store::ceph(), Store::minio()] {
        let (relay, mut server) = start_behind_relay(&store, &[]);
        for seed in 1..=3 {
            let before = store.versions(".pack");
            let content = put(&alice(&server), "first", seed, 2 * MIB);
            let (pack, _) = store.versions(".pack").into_iter().find(|pack| !before.contains(pack)).unwrap();
            match seed {
                1 => drop(store.request("PUT", &format!("/{pack}"), &[], "")),
                2 => drop(store.request("DELETE", &format!("/{pack}"), &[], "")),
                _ => relay.set(move |line| {
                    line.contains(&pack).then_some(Fault::Refusal(403, "InvalidObjectState"))
                }),
            }
            // It forgets which packs it has seen lately.
            server.stop();
            server.restart();
            if seed < 3 {
                alice(&server)
                    .run("cp --retries 0 @first down")
                    .fails_with(["cut short", "is missing"][seed as usize - 1]);
            }
            let reads = relay.requests("GET").len();
            let name = format!("again{seed}");
            put(&alice(&server), &name, seed, 2 * MIB);
            // The pack has some 50 chunks.
            assert!(relay.requests("GET").len() < reads + 20, "{:?}", relay.requests("GET"));
            alice(&server).expect(&name, &content);
        }
    }
}

#[test]
fn an_archived_pack_that_a_crash_left_unindexed_is_not_taken_for_unwritten() {
    let store = Store::ceph();
    let (relay, mut server) = start_behind_relay(&store, &[]);
    relay.always("PUT", Fault::HalfAnswer);
    let alice = alice(&server);
    alice.folder.write("up", &noise(1, MIB));
    let _upload = alice.command("cp --retries 0 up @f").launch();
    let pack = wait_for("the pack", || store.versions(".pack").pop());
    server.process.kill();
    relay.always("GET", Fault::Refusal(403, "InvalidObjectState"));
    server.restart();
    collect(&server);
    assert_eq!(store.versions(".pack"), [pack]);
}
