//! Operators' mistakes, and getting a repository back from its providers.

mod catalogs;
mod disks;
mod manual;
mod postgres;
mod rebuilding;

use std::{fs, path::PathBuf, process::Command};

use crate::{
    cli::Desk,
    cluster::alice,
    harness::{
        data::{MIB, noise},
        process::command,
        server::{BLOBFERRY, Server, Setup},
    },
    repository::admin,
};

fn catalog_folder(setup: &Setup) -> PathBuf {
    setup.store().join("catalog")
}

/// Leaves nothing of an embedded catalog.
fn lose_catalog(setup: &Setup) {
    drop((fs::remove_dir_all(catalog_folder(setup)), fs::remove_file(setup.store().join("catalog.tail"))));
}

/// A command that works on the data folder of the stopped server.
fn offline(setup: &Setup, name: &str) -> Command {
    let mut offline = command("env");
    offline
        .args(setup.wrapper_words())
        .args([BLOBFERRY, name, "--data"])
        .arg(setup.store().parent().unwrap());
    offline
}

/// Stores `mebibytes` as version 1 of `name`, and as version 2 the same with every third MiB zeroed, which
/// it returns. Pruning then leaves a third of each pack dead.
fn put_interleaved(desk: &Desk, name: &str, mebibytes: usize) -> Vec<u8> {
    let mut content = noise(7, mebibytes * MIB);
    for _ in 0..2 {
        desk.folder.write("up", &content);
        desk.run(&format!("cp up @{name}")).succeeds();
        content.chunks_mut(MIB).step_by(3).for_each(|part| part.fill(0));
    }
    content
}

fn assert_clean(server: &Server) {
    ["gc @", "scrub @"].iter().for_each(|line| drop(admin(server).run(line).succeeds()));
}
