//! Whether a folder slows as it fills, and whether the catalog shrinks again.

use std::fs;

use crate::{
    Options, catalog_files,
    contender::{TIME_LIMIT, finish},
    harness::{
        data::{Scratch, noise},
        pki::command_as,
        process::{Launch, command},
        server::{BLOBFERRY, Dsi, Server},
    },
    report::{at_most, mib, row, table},
    usage::measure,
};

const FILE_SIZE: usize = 1024;

pub(super) fn cpu_and_space(options: &Options) {
    let columns = [
        "Files",
        "Seconds",
        "Server CPU seconds",
        "CPU over the first row's",
        "Target",
        "Catalog MiB: new",
        "With the files",
        "Just after their purge and `gc`",
    ];
    table("Files of 1 KiB into one folder by `blobferry cp -r`, one round", 1, &columns);
    let mut first_cpu = None;
    for count in [options.files / 10, options.files] {
        let (scratch, server) = (Scratch::new(), Server::start(Dsi::Blob));
        fs::create_dir(scratch.path("tree")).unwrap();
        for file in 0..count {
            fs::write(scratch.path(&format!("tree/{file}")), noise(file.into(), FILE_SIZE)).unwrap();
        }
        let run = |user, arguments: &[&str]| {
            let mut client = command_as(user, BLOBFERRY);
            client.env("XDG_STATE_HOME", scratch.path("state")).current_dir(scratch.path(""));
            client.args(arguments).launch().wait(TIME_LIMIT).succeeds()
        };
        let (url, catalog) = (server.url("tree/"), || mib(catalog_files::size(&server.setup.store())));

        let new = catalog();
        rustix::fs::sync();
        let usage = measure(server.process.id(), || drop(run("alice", &["cp", "-r", "tree/", &url])));
        let full = catalog();
        run("alice", &["cp", "-r", &url, "back/"]);
        finish(command("diff").arg("-r").args([scratch.path("tree"), scratch.path("back")]));

        run("alice", &["rm", "-r", "--purge", &url]);
        run("admin", &["gc", &server.url("/")]);
        let purged = catalog();
        let left: serde_json::Value =
            serde_json::from_str(&run("admin", &["usage", "--json", &server.url("/")])).unwrap();
        assert!(left["files"] == 0 && left["store"]["live_bytes"] == 0, "the purge has left {left}");

        let ratio = first_cpu.map(|first| usage.cpu_seconds / first);
        first_cpu = Some(usage.cpu_seconds);
        row(&[
            &count,
            &format!("{:.1}", usage.seconds),
            &format!("{:.2}", usage.cpu_seconds),
            &ratio.map_or(String::new(), |ratio| format!("{ratio:.1}")),
            &ratio.map_or(String::new(), |ratio| at_most(11.0, ratio)),
            &new,
            &full,
            &purged,
        ]);
    }
}
