//! A catalog or a provider that is mistyped, forgotten, or given too early.

use crate::{
    cli::Desk,
    harness::{
        data::Scratch,
        process::{Launch, command, wait_for},
        server::{Dsi, Setup},
        services::Services,
    },
    repository::put,
};

#[test]
fn a_catalog_too_many_or_too_few_begins_no_empty_repository() {
    let (services, folders) = (Services::shared(), [Scratch::new(), Scratch::new()]);
    let (catalog, bucket) = (services.new_catalog(), services.new_prefix());
    let alone = |folder: &Scratch| Setup::new(Dsi::Blob).folder(&folder.path(""));
    let in_cluster = |folder: &Scratch| services.server(&catalog, &[&bucket]).folder(&folder.path(""));

    alone(&folders[0]).start().stop();
    in_cluster(&folders[0]).command().run().fails_with("blobferry migrate");
    in_cluster(&folders[1]).start().stop();
    alone(&folders[1]).command().run().fails_with("give its --catalog");
    std::fs::remove_file(folders[1].path("data/store/SHARED")).unwrap();
    alone(&folders[1]).start();
}

#[test]
fn a_start_warns_of_providers_that_it_was_not_given() {
    let folder = Scratch::new();
    let start = |name: &str| {
        let provider = folder.path(name).display().to_string();
        Setup::new(Dsi::Blob).folder(&folder.path("")).flags(&["--provider", &provider]).start()
    };
    let first = start("prod");
    let content = put(&Desk::new(first.url("")), "f", 1, 100);
    assert!(!first.process.stderr().contains("--drain"));
    drop(first);
    let mistyped = start("prdo");
    let log = mistyped.process.stderr();
    assert!(log.lines().any(|line| line.contains("--drain") && line.contains("/prod")), "{log}");
    Desk::new(mistyped.url("")).expect("f", &content);
}

#[test]
fn a_check_reads_the_catalog_url_and_the_s3_settings() {
    let services = Services::shared();
    let check = |parameters: &str, variable: &str| {
        let url = format!("postgres://blobferry@127.0.0.1:1/images{parameters}");
        services.server(&url, &["s3://bucket/packs"]).wrapper([variable]).flags(&["--check"]).command().run()
    };
    check("", "AWS_MAX_ATTEMPTS=2").succeeds();
    check("?sslmod=require", "AWS_MAX_ATTEMPTS=2").fails_with("sslmod");
    check("?sslrootcert=nope.crt", "AWS_MAX_ATTEMPTS=2").fails_with("/nope.crt: ");
    check("", "AWS_PROFILE=prdo").fails_with("prdo");
}

#[test]
fn a_server_that_waits_for_its_database_is_alive_but_not_ready() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let setup = Services::shared().server("postgres://blobferry@127.0.0.1:1/images", &[]);
    let setup = setup.flags(&["--monitor", &format!("127.0.0.1:{port}")]);
    let server = setup.command().launch();
    wait_for("the warning", || server.stderr().contains("waiting for the catalog").then_some(()));
    let ask = |path: &str| {
        let url = format!("http://127.0.0.1:{port}/{path}");
        command("curl").args(["-s", "-w", "%{http_code}", &url]).run().succeeds()
    };
    assert_eq!(["healthz", "readyz"].map(ask), ["ok\n200", "starting\n503"]);
}
