//! Copies and standbys of a shared catalog.

use super::{alice, assert_clean, put_interleaved};
use crate::{
    harness::{
        data::{MIB, Scratch, files_below, noise},
        process::{Launch, PATIENCE, wait_for},
        relay::Relay,
        server::{Setup, announced_port},
        services::{Services, copy_database},
    },
    repository::{admin, put},
};

fn setup(services: &Services, catalog: &str, providers: &[&str]) -> Setup {
    services.server(catalog, providers).flags(&["--server-timeout", "6s"])
}

#[test]
fn a_server_on_a_dump_of_production_deletes_nothing_and_takes_over_only_when_told() {
    let (services, scratch) = (Services::shared(), Scratch::new());
    let (catalog, copy, packs) = (services.new_database(), services.new_database(), scratch.path("packs"));
    let mut production = setup(&services, &catalog, &[packs.to_str().unwrap()]).start();
    let old = put(&alice(&production), "old", 1, MIB);
    copy_database(&catalog, &copy);
    let new = put(&alice(&production), "new", 2, MIB);

    let rehearsal = setup(&services, &copy, &[]);
    let mut second = rehearsal.command().launch();
    if wait_for("a start or a refusal", || {
        if second.is_running() { second.stdout().contains('\n').then_some(true) } else { Some(false) }
    }) {
        let desk =
            crate::cli::Desk::of("admin", format!("gsiftp://localhost:{}/", announced_port(&mut second)));
        ["rm --purge @home/alice/old", "gc @"].iter().for_each(|line| drop(desk.run(line)));
    }
    alice(&production).expect("old", &old);
    alice(&production).expect("new", &new);
    second.wait(PATIENCE).fails_with("belong to another database");
    rehearsal.command().arg("--adopt").run().fails_with("in use by");

    production.stop();
    let untouched = files_below(&packs);
    rehearsal.command().run().fails_with("--adopt");
    assert_eq!(files_below(&packs), untouched);
    let moved = rehearsal.flags(&["--adopt"]).start();
    alice(&moved).expect("new", &new);
    assert_clean(&moved);
    production.setup.command().run().fails_with("belong to another database");
}

/// The standby is from before a compaction and an upload.
fn fail_over_to_a_lagging_standby(restarts_server: bool) {
    let (shared, primary) = (Services::shared(), Services::start(0));
    let relay = Relay::to(primary.postgres_port());
    let catalog = format!("postgres://blobferry@127.0.0.1:{}/postgres", relay.port);
    let mut server = setup(&shared, &catalog, &[&shared.new_prefix()]).flags(&["--pack-cache", "0"]).start();
    let kept = put_interleaved(&alice(&server), "image", 6);
    let standby = primary.standby();
    // Another start, so that the standby has not even seen the numbers of the next packs.
    server.stop();
    server.restart();
    let during_lag = put(&alice(&server), "during-lag", 1, MIB);
    alice(&server).run("prune --before 2 @image").succeeds();
    assert!(admin(&server).json("gc @")["bytes_moved"].as_u64() > Some(0));

    if restarts_server {
        server.process.kill();
    }
    relay.cut(|| {
        primary.stop_postgres();
        standby.promote();
        standby.postgres_port()
    });
    if restarts_server {
        server.restart();
    }
    let desk = alice(&server);
    (10..15).for_each(|seed| drop(put(&desk, &format!("after{seed}"), seed, MIB)));
    admin(&server).run("gc @").succeeds();
    desk.expect("image", &kept);
    (10..15).for_each(|seed| desk.expect(&format!("after{seed}"), &noise(seed, MIB)));
    desk.expect("during-lag", &during_lag);
    assert_clean(&server);

    primary.start_postgres();
    setup(&shared, primary.variable("TEST_POSTGRES"), &[]).command().run().fails_with("another database");
}

#[test]
fn a_running_server_loses_nothing_in_a_failover_to_a_lagging_standby() {
    fail_over_to_a_lagging_standby(false);
}

#[test]
fn a_server_that_starts_on_a_lagging_standby_loses_nothing() {
    fail_over_to_a_lagging_standby(true);
}

#[test]
fn a_promoted_standby_yields_while_the_old_primary_is_served() {
    let (shared, primary) = (Services::shared(), Services::start(0));
    let server = setup(&shared, primary.variable("TEST_POSTGRES"), &[&shared.new_prefix()]).start();
    let standby = primary.standby();
    let content = put(&alice(&server), "file", 1, MIB);
    standby.promote();
    setup(&shared, standby.variable("TEST_POSTGRES"), &[]).command().run().fails_with("in use by");
    assert_clean(&server);
    alice(&server).expect("file", &content);
}
