//! Roles with few rights, and databases that are published.

use super::{Database, assert_serves};
use crate::{
    cluster::alice,
    harness::{
        data::MIB,
        process::{Launch, wait_for},
        relay::Relay,
        services::{Services, copy_database, sql},
    },
    releases,
    repository::{admin, put},
};

const WITHHOLD: &str = "REVOKE EXECUTE ON FUNCTION pg_control_system, pg_walfile_name FROM PUBLIC";

#[test]
fn a_role_with_rights_on_the_tables_alone_serves() {
    let database = Database::new().with_tables();
    assert_serves(&database.server(&database.role_url()).start());
}

#[test]
fn a_role_with_a_schema_of_its_own_makes_no_second_catalog_there() {
    let database = Database::new().with_tables();
    database.sql("CREATE SCHEMA AUTHORIZATION NAME");
    assert_serves(&database.server(&database.role_url()).start());
    assert_eq!(database.sql("SELECT count(*) FROM pg_tables WHERE schemaname = 'NAME'"), "0");
}

#[test]
fn a_role_that_lacks_a_right_is_told_which() {
    let database = Database::new();
    let start = |database: &Database| database.server(&database.role_url()).command().run();
    start(&database).fails_with("start once with a role that has CREATE");
    let database = database.with_tables();
    database.sql("REVOKE DELETE ON blobferry_chunks FROM NAME");
    start(&database).fails_with("lacks rights on blobferry_chunks");
    database.sql("REVOKE USAGE ON SCHEMA public FROM PUBLIC");
    start(&database).fails_with("grant it USAGE");
}

#[test]
fn a_database_that_publishes_all_tables_serves() {
    let database = Database::new();
    database.sql("GRANT CREATE ON SCHEMA public TO NAME; CREATE PUBLICATION everything FOR ALL TABLES");
    let mut server = database.server(&database.role_url()).start();
    assert_serves(&server);
    server.restart();
    assert_serves(&server);
}

#[test]
fn the_owner_upgrades_a_published_catalog_of_the_release_and_its_role_keeps_access() {
    let database = Database::new();
    let release = releases::load_cluster(&database.url);
    database.sql("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO NAME");
    database.sql("CREATE PUBLICATION everything FOR ALL TABLES; CREATE SCHEMA AUTHORIZATION blobferry");
    let setup = |url: &str| releases::cluster_setup(&release, url);

    setup(&database.role_url()).flags(&["--adopt"]).command().run().fails_with("the role that owns them");
    assert_eq!(database.sql("SELECT schema_version FROM blobferry"), "1");
    setup(&database.url).flags(&["--adopt"]).start().stop();
    releases::assert_whole(&setup(&database.role_url()).start());
}

#[test]
fn a_dump_is_refused_where_the_host_withholds_its_identity() {
    let (database, copy) = (Database::new().with_tables(), Services::shared().new_database());
    // The superuser, who is told everything, and the role must agree that they share a database.
    let mut privileged = database.server(&database.url).start();
    database.sql(WITHHOLD);
    let mut server = database.server(&database.role_url()).start();
    assert!(server.process.stderr().contains("permission denied for function pg_walfile_name"));
    [&privileged, &server].into_iter().for_each(assert_serves);
    privileged.stop();
    server.stop();
    server.restart();
    server.stop();

    copy_database(&database.url, &copy);
    let copy_as_role = copy.replace("//blobferry@", &format!("//{}@", database.name));
    database.server(&copy_as_role).command().run().fails_with("belong to another database");
    assert_serves(&database.server(&database.url).start());
}

#[test]
fn a_failover_to_a_lagging_standby_loses_nothing_where_the_host_withholds_its_timeline() {
    let primary = Services::start(0);
    let database = Database::on(&primary).with_tables();
    database.sql(WITHHOLD);
    let (standby, relay) = (primary.standby(), Relay::to(primary.postgres_port()));
    let server = database.server(&database.through(&database.role_url(), &[relay.port])).start();
    let during_lag = put(&alice(&server), "during-lag", 1, MIB);
    // It returns once all commits are in the journal.
    admin(&server).run("scrub @").succeeds();
    relay.cut(|| {
        primary.stop_postgres();
        standby.promote();
        standby.postgres_port()
    });
    wait_for("the failover", || alice(&server).run("mkdir @after").status.success().then_some(()));
    alice(&server).expect("during-lag", &during_lag);
    assert_serves(&server);

    primary.start_postgres();
    let entries = || sql(&database.url, "SELECT count(*) FROM blobferry_entries");
    let before = entries();
    database.server(&database.role_url()).command().run().fails_with("in use by");
    assert_eq!(entries(), before);
}
