use std::{
    path::{Path, PathBuf},
    process::Command,
};

use super::four_streams;
use crate::{
    Options,
    contender::{Contender, FILE, TIME_LIMIT},
    harness::{
        data::{Scratch, files_below, stored_bytes},
        pki::command_as,
        process::{Launch, command},
        server::{BLOBFERRY, Dsi, Server},
    },
    report::{mib, row, table},
};

pub(super) const IMAGES: [&str; 3] = ["v1.raw", "v2.raw", "rebuilt.raw"];

/// The folder of the images, which are built if they are missing.
pub(super) fn folder(options: &Options) -> PathBuf {
    let folder = std::path::absolute(&options.images).unwrap();
    if !IMAGES.iter().all(|name| folder.join(name).exists()) {
        eprintln!("Building the images in {}", folder.display());
        // It needs the caller's environment, for apt's proxy.
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/make-images");
        Command::new(script).arg(&folder).launch().wait(TIME_LIMIT).succeeds();
    }
    folder
}

pub(super) fn stored_size(options: &Options) {
    let folder = folder(options);
    let server = Server::start(Dsi::Blob);
    let (ours, casync) = (server.setup.store(), Scratch::new());
    let mut server = Contender::Ours(server);
    let stores = [ours, casync.path("")];
    let sizes = || stores.each_ref().map(|store| stored_bytes(store));
    let compare = |what: &str, [ours, casync]: [u64; 2]| {
        row(&[&what, &mib(ours), &mib(casync), &format!("{:.3}", ours as f64 / casync as f64)]);
    };

    let mut before = [0, 0];
    let mut add = |user, name: &str| {
        let (client, image) = (four_streams(user), folder.join(name));
        server.upload(&client, &image);
        // It ships the journal, and writes a checkpoint if one is due.
        command_as("admin", BLOBFERRY).args(["gc", &server.url("/")]).run().succeeds();
        server.cool();
        server.verify(user, FILE, &image);
        let index = casync.path(&format!("{user}-{name}.caibx"));
        command("casync").arg("make").args([index, image]).launch().wait(TIME_LIMIT).succeeds();
        let earlier = std::mem::replace(&mut before, sizes());
        [0, 1].map(|store| before[store].saturating_sub(earlier[store]))
    };

    let title = "MiB stored for three Debian images, catalog and indexes included";
    table(title, 1, &["Image", "blob", "casync", "Ratio"]);
    IMAGES.iter().for_each(|name| compare(name, add("alice", name)));
    compare("all three", sizes());
    compare("all three, holes in files counted", stores.each_ref().map(|store| file_lengths(store)));
    compare("all three, as `du` counts", stores.each_ref().map(|store| disk_usage(store)));
    compare("v1.raw from a second user", add("bob", IMAGES[0]));

    table("The journal's share of that store", 1, &["Part", "MiB", "Share"]);
    for part in ["journal/segments", "journal/checkpoints", "journal"] {
        let bytes = stored_bytes(&stores[0].join("packs").join(part));
        row(&[&part, &mib(bytes), &format!("{:.1}%", 100.0 * bytes as f64 / sizes()[0] as f64)]);
    }
}

fn file_lengths(folder: &Path) -> u64 {
    files_below(folder).iter().map(|file| file.metadata().unwrap().len()).sum()
}

fn disk_usage(folder: &Path) -> u64 {
    let output = command("du").args(["--summarize", "--block-size=1"]).arg(folder).run().succeeds();
    output.split('\t').next().unwrap().parse().unwrap()
}
