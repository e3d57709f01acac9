use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    time::Instant,
};

use super::images;
use crate::{
    Options,
    harness::{
        data::{MIB, noise},
        island::Island,
        process::{Launch, command, wait_for},
        server::{Dsi, Setup},
    },
    report::{mib, row, table},
};

pub(super) fn wire_bytes(options: &Options) {
    let (folder, island) = (images::folder(options), Island::start(Dsi::Blob));
    table(
        "MiB on the network interface, each image over the one before",
        1,
        &["Image", "Upload", "Download"],
    );
    for name in ["v1.raw", "v2.raw", "rebuilt.raw", "rebuilt.raw"] {
        let image = folder.join(name);
        std::os::unix::fs::symlink(&image, island.folder.path("image")).unwrap();
        let [up, down] = ["image @disk", "@disk copy"].map(|line| island.copy("alice", line).0 as u64);
        command("cmp").arg(image).arg(island.folder.path("copy")).run().succeeds();
        fs::remove_file(island.folder.path("image")).unwrap();
        row(&[&name, &mib(up), &mib(down)]);
    }
    by_holes();
}

fn by_holes() {
    let (dense, sparse) = (seconds_of_checks(40 * MIB as u64), seconds_of_checks(1 << 40));
    table("Seconds for 40 MiB of data, by the length of its file", 1, &["Copy", "40 MiB", "1 TiB", "Ratio"]);
    for ((name, dense), (_, sparse)) in dense.into_iter().zip(sparse) {
        row(&[&name, &format!("{dense:.2}"), &format!("{sparse:.2}"), &format!("{:.1}", sparse / dense)]);
    }
}

fn seconds_of_checks(length: u64) -> [(&'static str, f64); 3] {
    let island = Island::of(Setup::new(Dsi::Blob).flags(&["--marker-interval", "200ms"]));
    let file = File::create(island.folder.path("up")).unwrap();
    file.set_len(length).unwrap();
    (0..40).for_each(|index| file.write_all_at(&noise(index, MIB), index * (length / 40)).unwrap());
    let copy = |line: &str| {
        let mut command = island.command("alice", &format!("cp {line}"));
        command.env("XDG_STATE_HOME", island.folder.path("state"));
        command
    };
    let mut slow = copy("--limit-rate 4MiB up @disk").launch();
    wait_for("a record with ranges", || {
        let mut records = fs::read_dir(island.folder.path("state/blobferry/resume")).ok()?.flatten();
        records.find(|record| fs::read_to_string(record.path()).is_ok_and(|text| text.contains("[[")))
    });
    slow.kill();
    [
        ("Resumed upload", "up @disk"),
        ("Download, `--verify`", "--verify @disk down"),
        ("`--sync=checksum`", "--sync=checksum up @disk"),
    ]
    .map(|(name, line)| {
        let start = Instant::now();
        copy(line).run().succeeds();
        (name, start.elapsed().as_secs_f64())
    })
}
