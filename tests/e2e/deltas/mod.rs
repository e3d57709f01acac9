//! Delta transfer: what arrives, and what it costs on the wire.

mod devices;
mod library;
mod lost_packs;
mod races;

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
};

use crate::{
    harness::{
        data::{KIB, MIB, assert_same, files_below, noise},
        island::Island,
        server::Dsi,
    },
    images::three_images,
};

/// A login, data connections and a map.
const OVERHEAD: usize = 200 * KIB;

#[track_caller]
fn cost(island: &Island, line: &str) -> usize {
    island.copy("alice", line).0
}

fn read(island: &Island, name: &str) -> Vec<u8> {
    fs::read(island.folder.path(name)).unwrap()
}

/// Checks the server's file by a plain download.
#[track_caller]
fn expect(island: &Island, name: &str, content: &[u8]) {
    assert!(cost(island, &format!("--no-delta @{name} plain")) > content.len());
    assert_same(&read(island, "plain"), content, name);
}

#[test]
fn images_move_for_the_price_of_what_changed() {
    let island = Island::start(Dsi::Blob);
    three_images(&island.folder);
    let (first, report) = island.copy("alice", "first.raw @disk");
    let told = report["transferred"].as_u64().unwrap() as usize;
    assert!((told..told + told / 20 + OVERHEAD).contains(&first), "{first}: {report}");
    assert!(first < island.server.stored_bytes() as usize * 5 / 4, "{first}");
    assert!(cost(&island, "@disk copy") < first + OVERHEAD);
    assert!(island.folder.path("copy").metadata().unwrap().blocks() * 512 < 70 * MIB as u64);

    for (name, limit) in [("updated.raw", 3 * MIB), ("rebuilt.raw", first / 4), ("rebuilt.raw", OVERHEAD)] {
        let (up, down) = (cost(&island, &format!("{name} @disk")), cost(&island, "@disk copy"));
        assert!(up < limit && down < limit, "{name}: {up} up, {down} down, limit {limit}");
        assert_same(&read(&island, "copy"), &read(&island, name), name);
    }
    expect(&island, "disk", &read(&island, "rebuilt.raw"));
}

#[test]
fn a_first_version_with_nothing_to_save_goes_plainly_and_is_a_base_like_any() {
    let (island, mut content) = (Island::start(Dsi::Blob), noise(1, 33 * MIB));
    island.folder.write("up", &content);
    cost(&island, "up @file");
    assert!(!island.server.process.stderr().contains("ESTO DELTA"));
    assert!(cost(&island, "up @twin") < OVERHEAD);
    island.run("alice", "cp --offset 5 --length 0 --expect 7 up @twin").fails_with("expected version 7");
    content[5 * MIB..7 * MIB].fill(0);
    content.push(1);
    island.folder.write("up", &content);
    assert!(cost(&island, "up @file") < MIB);
    expect(&island, "file", &content);
    island.folder.write("up", &content[1..content.len() - 1]);
    assert!(cost(&island, "up @with-zeros") < 32 * MIB);
}

#[test]
fn a_sparse_tebibyte_goes_up_and_down() {
    let (island, data) = (Island::start(Dsi::Blob), noise(1, MIB));
    let (size, place) = (1 << 40, (1 << 39) - 5000);
    let file = File::create(island.folder.path("up")).unwrap();
    file.set_len(size).unwrap();
    file.write_all_at(&data, place).unwrap();
    for line in ["up @sparse", "@sparse down"] {
        assert!((MIB..MIB + OVERHEAD).contains(&cost(&island, line)), "{line}");
    }
    assert!(cost(&island, "down @twin") < OVERHEAD);

    let (down, mut found) = (File::open(island.folder.path("down")).unwrap(), vec![0; MIB]);
    down.read_exact_at(&mut found, place).unwrap();
    assert_same(&found, &data, "the data");
    let facts = down.metadata().unwrap();
    assert!(facts.len() == size && facts.blocks() * 512 < 2 * MIB as u64, "{facts:?}");
}

#[test]
fn only_what_the_user_may_read_saves_bytes() {
    let (island, mut content) = (Island::start(Dsi::Blob), noise(1, 6 * MIB + 7));
    island.folder.write("up", &content);
    assert!(cost(&island, "up @secret") > content.len());
    assert!(cost(&island, "up @twin") < OVERHEAD);
    let base = island.server.url("/home/alice/secret");
    island.run("bob", &format!("cp --base {base} up @mine")).fails_with("Permission denied");
    assert!(island.copy("bob", "up @mine").0 > content.len());
    expect(&island, "twin", &content);

    content[MIB] ^= 1;
    island.folder.write("up", &content);
    assert!(cost(&island, "up @same-size") < MIB);
    expect(&island, "same-size", &content);

    content.splice(..0, noise(2, 8 * KIB));
    island.folder.write("up", &content);
    assert!(cost(&island, "--verify --base @secret up @shifted") < MIB);
    expect(&island, "shifted", &content);
    island.run("alice", "cp --base @secret @twin down").fails_with("a base serves");
    island.run("alice", "cp --expect 7 up @shifted").fails_with("Conflict");
}

#[test]
fn repeats_travel_once() {
    let (island, content) = (Island::start(Dsi::Blob), noise(1, 512 * KIB).repeat(8));
    island.folder.write("up", &content);
    for line in ["up @f", "@f down"] {
        assert!(cost(&island, line) < MIB + OVERHEAD, "{line}");
    }
    assert_same(&read(&island, "down"), &content, "down");
}

#[test]
fn a_damaged_chunk_of_the_base_is_sent_again() {
    let (island, content) = (Island::start(Dsi::Blob), noise(1, 3 * MIB));
    island.folder.write("up", &content);
    cost(&island, "up @f");
    let mut files = files_below(&island.server.setup.store()).into_iter();
    let pack = files.find(|file| file.extension().is_some_and(|end| end == "pack")).unwrap();
    File::options().write(true).open(pack).unwrap().write_all_at(b"damage", 5000).unwrap();
    island.run("alice", "cp @f down").fails_with("damaged");
    assert!(!island.folder.path("down").exists());
    island.run("admin", "scrub @").fails_with("1 fault");
    assert!(cost(&island, "up @f") < MIB);
    expect(&island, ".versions/f/1", &content);
}

#[test]
fn a_backend_without_chunks_gets_plain_transfers() {
    let (island, content) = (Island::start(Dsi::Posix), vec![7; 2 * MIB]);
    island.folder.write("up", &content);
    for line in ["up @f", "--base @f up @g", "@g down"] {
        let (bytes, report) = island.copy("alice", line);
        assert!(bytes > content.len() && report["transferred"] == content.len(), "{report}");
    }
    assert_same(&read(&island, "down"), &content, "down");
}
