//! The commands of `docs/recovery.md`, with this test's places for those of the page.

use std::{fs, path::Path, process::Command};

use super::{alice, lose_catalog};
use crate::{
    harness::{
        data::{MIB, files_below},
        pki::command_as,
        process::Launch,
        server::{BLOBFERRY, Dsi, Server, announced_port},
        services::{Services, copy_database},
    },
    repository::{admin, put},
};

fn blocks() -> [&'static str; 6] {
    let blocks = include_str!("../../../docs/recovery.md").split("```sh\n").skip(1);
    blocks.map(|rest| rest.split("```").next().unwrap()).collect::<Vec<_>>().try_into().unwrap()
}

fn shell(server: &Server, block: &str, places: &[(&str, &str)]) -> Command {
    let script = block
        .replace("/var/lib/blobferry", server.setup.store().parent().unwrap().to_str().unwrap())
        .replace("gsiftp://localhost/", &server.url("/"));
    let script =
        places.iter().fold(script, |script, (theirs, ours)| script.replace(theirs, &format!("'{ours}'")));
    let mut shell = command_as("admin", "env");
    let script = format!("PATH={}:$PATH\n{script}", Path::new(BLOBFERRY).parent().unwrap().display());
    shell.args(server.setup.wrapper_words()).args(["sh", "-ec", &script]);
    shell
}

#[test]
fn the_commands_for_an_embedded_store_work() {
    let [recover, _, accept_loss, _, remove_unknown, make_room] = blocks();
    let mut server = Server::start(Dsi::Blob);
    put(&admin(&server), "public/old.raw", 1, MIB);
    server.stop();
    assert!(shell(&server, recover, &[]).run().succeeds().contains("recovered up to 2"));

    server.restart();
    put(&alice(&server), "lost", 2, MIB);
    server.stop();
    lose_catalog(&server.setup);
    files_below(&server.setup.store().join("packs/journal/segments"))
        .iter()
        .for_each(|path| fs::write(path, "x").unwrap());
    shell(&server, &accept_loss.replace(" --accept-loss", ""), &[])
        .run()
        .fails_with("can be read only up to 2");
    assert!(shell(&server, accept_loss, &[]).run().succeeds().contains("later commits cannot be read"));

    server.restart();
    assert!(admin(&server).run("gc @").succeeds().contains("--remove-unknown"));
    shell(&server, remove_unknown, &[]).run().succeeds();
    shell(&server, make_room, &[]).run().succeeds();
    let files = files_below(&server.setup.store());
    assert!(files.iter().all(|path| path.extension().is_none_or(|end| end != "pack")), "{files:?}");
}

#[test]
fn the_commands_for_a_cluster_work() {
    let ([_, recover, _, adopt, ..], services) = (blocks(), Services::shared());
    let (empty, catalog, provider) =
        (services.new_database(), services.new_database(), services.new_prefix());
    let mut server = services.server(&services.new_catalog(), &[&provider]).start();
    let content = put(&alice(&server), "file", 1, MIB);
    server.stop();
    let places = [
        ("s3://images/packs", &*provider),
        ("postgres://db/empty", &empty),
        ("postgres://db/images", &catalog),
    ];
    shell(&server, recover, &places).run().succeeds();
    let mut recovered = services.server(&empty, &[]).start();
    alice(&recovered).expect("file", &content);
    recovered.stop();

    copy_database(&empty, &catalog);
    let mut moved =
        shell(&server, &format!("exec {adopt}"), &places).env("BLOBFERRY_LISTEN", "127.0.0.1:0").launch();
    announced_port(&mut moved);
    recovered.setup.command().run().fails_with("belong to another database");
}
