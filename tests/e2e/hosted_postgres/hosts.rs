//! Hosts that are late, silent or read-only.

use std::{
    net::TcpListener,
    sync::{Arc, RwLock},
};

use super::{Database, assert_serves};
use crate::{
    cluster::alice,
    harness::{
        data::MIB,
        process::{Launch, command, wait_for},
        relay::Relay,
        server::{BLOBFERRY, Server, announced_port},
        services::Services,
    },
    repository::{admin, put},
};

/// The kernel accepts connections for it, and nothing answers.
fn silent_host() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

#[test]
fn a_server_waits_for_a_database_that_starts_late() {
    let postgres = Services::start(0);
    let database = Database::on(&postgres);
    postgres.stop_postgres();
    let setup = database.server(&database.url);
    let mut process = setup.command().launch();
    wait_for("a warning", || {
        assert!(process.is_running());
        process.stderr().contains("waiting for the catalog").then_some(())
    });
    postgres.start_postgres();
    assert_serves(&Server { port: announced_port(&mut process), process, setup });
}

#[test]
fn a_server_does_not_wait_for_a_database_that_refuses_its_role() {
    let database = Database::new();
    database.sql("ALTER ROLE NAME NOLOGIN");
    database.server(&database.role_url()).command().run().fails_with("not permitted to log in");
}

#[test]
fn a_silent_first_host_is_passed_over_and_tried_only_once() {
    let (database, (silent, port)) = (Database::new(), silent_host());
    assert_serves(&database.server(&database.through(&database.url, &[port, database.port()])).start());
    assert_eq!(std::iter::from_fn(|| silent.accept().ok()).count(), 1);
}

#[test]
fn connect_timeout_limits_each_host_and_the_error_names_them_all() {
    let (database, (_silent, port)) = (Database::new(), silent_host());
    database.sql("ALTER ROLE NAME SET default_transaction_read_only = on");
    let url = database.through(&database.role_url(), &[port, database.port()]) + "?connect_timeout=3";
    let mut restore = command(BLOBFERRY);
    restore.args(["restore", "/dev/null", "--catalog", &url, "--data"]).arg(database.folder.path(""));
    restore.run().fails_with(&format!(
        "127.0.0.1 port {port}: no answer within 3 s (connect_timeout); 127.0.0.1 port {}: the database does not allow writes",
        database.port()
    ));
}

#[test]
fn a_running_server_leaves_a_primary_that_goes_silent_for_the_standby_before_it() {
    let primary = Services::start(0);
    let (database, freeze) = (Database::on(&primary), Arc::new(RwLock::new(())));
    database.server(&database.url).start().stop();
    let (standby, gate) = (primary.standby(), freeze.clone());
    let relay = Relay::watching("127.0.0.1", primary.postgres_port(), move |_| drop(gate.read()));
    let url = database.through(&database.url, &[standby.postgres_port(), relay.port]) + "?connect_timeout=3";
    let server = database.server(&url).start();
    let content = put(&alice(&server), "file", 1, MIB);
    admin(&server).run("scrub @").succeeds();

    let _frozen = freeze.write();
    standby.promote();
    wait_for("the failover", || alice(&server).run("stat @file").status.success().then_some(()));
    alice(&server).expect("file", &content);
    assert_serves(&server);
    assert!(!server.process.stderr().contains("does not answer"), "a statement ran into its limit");
}
