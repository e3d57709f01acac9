//! Full disks, on which deleting must make room.

use std::{fs, io::Write, path::Path};

use super::{alice, assert_clean, put_interleaved};
use crate::{
    harness::{
        data::{MIB, Scratch, noise},
        disk::PrivateDisk,
        process::wait_for,
        raw::Control,
        server::{Dsi, Setup},
    },
    repository::{admin, put},
};

/// As another program would.
fn fill(disk: &Path) {
    let mut filler = fs::File::options().create(true).append(true).open(disk.join("filler")).unwrap();
    while filler.write_all(&[1; 4096]).is_ok() {}
}

#[test]
fn pruning_makes_room_on_a_full_provider() {
    for collects_by_itself in [false, true] {
        let disk = PrivateDisk::small(160 * MIB);
        let interval = if collects_by_itself { "1m" } else { "0s" };
        let flags = ["--gc-interval", interval, "--provider", &format!("{}/packs", disk.inside().display())];
        let server = Setup::new(Dsi::Blob).wrapper(disk.entrance()).flags(&flags).start();
        let desk = alice(&server);
        let kept = put_interleaved(&desk, "image", 96);
        fill(&disk.outside());
        desk.folder.write("more", &noise(2, 16 * MIB));
        desk.fails("cp more @more", 6, "No space left");

        desk.run("prune --before 2 @image").succeeds();
        if !collects_by_itself {
            admin(&server).run("gc @").succeeds();
        }
        let stored = || admin(&server).json("usage @")["store"]["stored_bytes"].as_u64().unwrap() as usize;
        wait_for("a third of the image to go", || (stored() < 66 * MIB).then_some(()));
        desk.run("cp more @more").succeeds();
        desk.expect("image", &kept);
        assert_clean(&server);
    }
}

#[test]
fn purging_makes_room_on_the_catalogs_full_disk() {
    let (disk, scratch) = (PrivateDisk::small(16 * MIB), Scratch::new());
    let flags =
        ["--chunk-size", "4KiB", "--provider", scratch.path("packs").to_str().unwrap()].map(str::to_owned);
    let setup = Setup::new(Dsi::Blob).folder(disk.inside()).wrapper(disk.entrance());
    let mut server = setup.flags(&flags.each_ref().map(String::as_str)).start();
    let mut control = Control::login(server.port, "alice");
    let mut store = |number: u64| control.store(&format!("f{number}"), &noise(number, 4 * MIB));
    // On so small a disk the log and the outbox take a large share, which varies. A collection empties both.
    let mut store = |number| {
        Some(store(number)).filter(|reply| reply.code == 226).unwrap_or_else(|| {
            admin(&server).run("gc @").succeeds();
            store(number)
        })
    };
    let (count, refusal) =
        (0..400).map(|number| (number, store(number))).find(|(_, reply)| reply.code != 226).unwrap();
    assert!(count > 4 && refusal.code / 10 % 10 == 5, "{count} files, then {}", refusal.text);
    fill(&disk.outside());
    server.restart();

    alice(&server).expect("f0", &noise(0, 4 * MIB));
    let purge = |numbers: std::ops::Range<u64>| {
        numbers.for_each(|number| _ = alice(&server).run(&format!("rm --purge @f{number}")).succeeds());
        admin(&server).run("gc @").succeeds();
    };
    // The rows that stay have to be rewritten before those that go give their room back.
    purge(0..count / 3);
    put(&alice(&server), "f0", 0, 4 * MIB);
    purge(0..1);
    purge(count / 3..count);
    assert_eq!(admin(&server).json("usage @")["store"]["stored_bytes"], 0);
    for number in 0..count / 2 {
        put(&alice(&server), "again", number, 4 * MIB);
    }
    assert_clean(&server);
}
