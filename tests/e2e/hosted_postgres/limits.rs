//! The host's time-outs, its limit on connections, and a pooler.

use std::{net::TcpStream, thread};

use super::{Database, assert_serves, free_port};
use crate::{
    cluster::alice,
    harness::{
        data::KIB,
        process::{Launch, command, wait_for},
        server::Server,
    },
    repository::put,
};

const CONNECTIONS: &str = "SELECT count(*) FROM pg_stat_activity WHERE usename = 'NAME'";

/// Eight clients at once, spread over `servers`, each of which reads what another has stored.
fn assert_serve_a_crowd(servers: &[&Server]) {
    thread::scope(|scope| {
        for client in 0..8 {
            let [writer, reader] = [client, client + 1].map(|turn| alice(servers[turn % servers.len()]));
            scope.spawn(move || {
                let name = format!("file{client}");
                reader.expect(&name, &put(&writer, &name, client as u64, 200 * KIB));
            });
        }
    });
}

#[test]
fn a_server_outlasts_the_time_outs_and_defaults_of_its_role() {
    let database = Database::new().with_tables();
    for setting in [
        "statement_timeout = '1s'",
        "idle_session_timeout = '150ms'",
        "idle_in_transaction_session_timeout = '1ms'",
        "default_transaction_isolation = serializable",
        "standard_conforming_strings = off",
    ] {
        database.sql(&format!("ALTER ROLE NAME SET {setting}"));
    }
    let server = database.server(&database.role_url()).start();
    // Longer than a statement may wait.
    let hold_lock = "SELECT pg_advisory_lock('blobferry'::regclass::int, 0), pg_sleep(2.5)";
    thread::scope(|scope| {
        scope.spawn(|| database.sql(hold_lock));
        assert_serve_a_crowd(&[&server]);
    });
    assert_serves(&server);
}

#[test]
fn a_server_makes_do_with_the_connections_that_its_role_may_have() {
    let database = Database::new().with_tables();
    database.sql("ALTER ROLE NAME CONNECTION LIMIT 3");
    let server = database.server(&database.role_url()).start();
    assert_serve_a_crowd(&[&server]);
    // The oldest connection is the one that writes. Readers then have all that are allowed.
    database.sql("ALTER ROLE NAME CONNECTION LIMIT 2");
    database.sql(
        "SELECT pg_terminate_backend(pid, 60000) FROM (SELECT pid FROM pg_stat_activity \
         WHERE usename = 'NAME' ORDER BY backend_start LIMIT 1) AS oldest",
    );
    assert_serves(&server);
}

#[test]
fn max_connections_and_application_name_take_effect() {
    let database = Database::new().with_tables();
    let server =
        database.server(&(database.role_url() + "?max_connections=3&application_name=images")).start();
    assert_serve_a_crowd(&[&server]);
    assert_serves(&server);
    let count = |condition: &str| database.sql(&format!("{CONNECTIONS} {condition}")).parse::<u32>().unwrap();
    assert!((2..=3).contains(&count("")));
    assert_eq!(count("AND application_name <> 'images'"), 0);
}

#[test]
fn two_servers_share_four_connections_of_pgbouncer_in_transaction_mode() {
    let (database, port) = (Database::new().with_tables(), free_port());
    let settings = format!(
        "[databases]\n{0} = host=127.0.0.1 port={1} user={0}\n\
         [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
         auth_type = any\npool_mode = transaction\ndefault_pool_size = 4\nserver_round_robin = 1\n",
        database.name,
        database.port()
    );
    // It refuses to run as root.
    let mut pgbouncer = command("unshare");
    pgbouncer
        .args(["--map-user=1", "pgbouncer"])
        .arg(database.folder.write("pgbouncer.ini", settings.as_bytes()));
    let mut pooler = pgbouncer.launch();
    wait_for("PgBouncer", || {
        assert!(pooler.is_running());
        TcpStream::connect(("127.0.0.1", port)).ok()
    });
    let [first, second] =
        [(); 2].map(|()| database.server(&database.through(&database.role_url(), &[port])).start());
    assert_serve_a_crowd(&[&first, &second]);
    assert_serves(&first);
}
