//! What earlier releases stored opens whole. The archives in `tests/releases` are never changed.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use serde_json::{Value, json};

use crate::{
    cli::Desk,
    harness::{
        data::{KIB, MIB, Scratch, assert_same, files_below, noise},
        disk::PrivateDisk,
        ftps::Proof,
        island::Island,
        nbd::{BareClient, Export, FLUSH, READ, WRITE},
        process::{Launch, command, wait_for},
        raw::{Blocks, Control},
        server::{BLOBFERRY, Dsi, Server, Setup},
        services::{Services, sql},
    },
    repository::{admin, numbers},
};

const ARCHIVES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases");
const STORES: [&str; 2] = ["plain", "encrypted"];
const CENTURY: &str = "36500d";

/// Compressible chunks, random ones and a hole, over two spans.
fn first() -> Vec<u8> {
    ["a line of text\n".repeat(9000).into_bytes(), noise(1, 20 * KIB), vec![0; 5 * MIB], b"the end".to_vec()]
        .concat()
}

fn second() -> Vec<u8> {
    [&first()[..100], b"patch", &first()[105..]].concat()
}

fn setup(folder: &Path, store: &str) -> Setup {
    let setup = Setup::new(Dsi::Blob).folder(&folder.join(store));
    let setup =
        setup.flags(&["--upload-expiry", CENTURY, "--keep-deleted", CENTURY, "--marker-interval", "50ms"]);
    if store == "plain" { setup } else { setup.flags(&["--key-file", folder.join("key").to_str().unwrap()]) }
}

/// A mirror's state names its server, so that has the default port, in a network of its own.
fn island(folder: &Path) -> Island {
    Island::of(setup(folder, "plain").listen("127.0.0.1:2811"))
}

fn export(island: &Island, folder: &Path) -> Export {
    let line = "nbd --state mirror --socket socket --cache cache @copy";
    Export::launch(island.command("alice", line).current_dir(folder))
}

#[test]
#[ignore = "run once for each new version of a format; see CONTRIBUTING.md"]
fn write_an_archive() {
    let (scratch, content) = (Scratch::new(), first());
    let folder = scratch.path("");
    fs::set_permissions(
        scratch.write("key", "0123456789abcdef".repeat(4).as_bytes()),
        fs::Permissions::from_mode(0o600),
    )
    .unwrap();
    for store in STORES {
        let server = setup(&folder, store).start();
        let alice = Desk::new(server.url(""));
        alice.folder.write("first", &content);
        alice.folder.write("patch", b"patch");
        for line in [
            "cp -m first first @image",
            "write --offset 100 patch @image",
            "clone --at 1 @image @copy",
            "cp patch @deleted",
            "rm @deleted",
            "share --read bob @image",
            "policy --keep-last 9 @image",
        ] {
            alice.run(line).succeeds();
        }
        server.add_user("carol");
        admin(&server).run("quota --user alice --set 1GiB @").succeeds();
        let mut control = Control::login(server.port, "alice");
        control.ask("MODE E").is(200);
        let [mut data] = control.begin("STOR unfinished");
        data.block(0, &noise(2, 5000));
        wait_for("a marker", || control.reply().text.contains("0-5000").then_some(()));
        admin(&server)
            .run(&format!("backup @ {}", scratch.path(&format!("{store}.backup")).display()))
            .succeeds();
    }
    let island = island(&folder);
    let export = export(&island, &folder);
    let mut disk = BareClient::connect(&export);
    disk.call(0, WRITE, 100, 5, b"patch").and_then(|_| disk.call(0, FLUSH, 0, 0, b"")).unwrap();
    drop(disk);
    export.stop();
    drop(island);
    let archive = format!("{ARCHIVES}/{}.tar.gz", env!("CARGO_PKG_VERSION"));
    assert!(!Path::new(&archive).exists(), "{archive} is released");
    command("tar").args(["--numeric-owner", "-czSf", &archive, "."]).current_dir(folder).run().succeeds();
}

fn each_release(test: impl Fn(&Path)) {
    let archives: Vec<_> = files_below(Path::new(ARCHIVES))
        .into_iter()
        .filter(|path| path.parent() == Some(ARCHIVES.as_ref()))
        .collect();
    assert!(!archives.is_empty());
    archives.iter().for_each(|archive| test(&unpack(archive).path("")));
}

fn unpack(archive: impl AsRef<Path>) -> Scratch {
    let scratch = Scratch::new();
    command("tar")
        .arg("-xf")
        .arg(Path::new(ARCHIVES).join(archive))
        .current_dir(scratch.path(""))
        .run()
        .succeeds();
    scratch
}

fn packs_below(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let packs =
        files_below(folder).into_iter().filter(|path| path.extension().is_some_and(|end| end == "pack"));
    packs.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

pub(crate) fn assert_whole(server: &Server) {
    let alice = Desk::new(server.url(""));
    assert_eq!(numbers(&alice, "image"), [1, 2]);
    let oldest = &alice.json("versions @image")[0];
    assert_eq!([&oldest["author"], &oldest["message"]], ["alice", "first"]);
    for (name, content) in
        [(".versions/image/1", first()), ("copy", first()), (".versions/deleted/1", b"patch".into())]
    {
        alice.expect(name, &content);
    }
    Desk::of("bob", server.url("/home/alice")).expect("image", &second());
    assert_eq!(alice.json("policy @image")["own"]["keep_last"], 9);
    assert_eq!(alice.json("quota @")["limit_bytes"], json!(1 << 30));
    Proof::Password("carol").ftplib(server, "").run().succeeds();

    let mut control = Control::login(server.port, "alice");
    control.ask("REST 5000").is(350);
    control.store("unfinished", b"rest").is(226);
    alice.expect("unfinished", &[&noise(2, 5000)[..], b"rest"].concat());
    ["gc @", "scrub @"].into_iter().for_each(|line| drop(admin(server).run(line).succeeds()));
}

#[test]
fn every_store_opens_whole() {
    each_release(|folder| STORES.iter().for_each(|store| assert_whole(&setup(folder, store).start())));
}

#[test]
fn every_store_is_upgraded_in_place_and_can_then_be_recovered() {
    each_release(|folder| {
        let packs = packs_below(folder);
        setup(folder, "encrypted").flags(&["--gc-interval", "0s"]).start().process.kill();
        assert_eq!(packs_below(folder), packs);
        assert!(!folder.join("encrypted/data/store/catalog.redb").exists());
        fs::remove_dir_all(folder.join("encrypted/data/store/catalog")).unwrap();
        let recover = ["recover", "--data", "encrypted/data", "--key-file", "key"];
        command(BLOBFERRY).args(recover).current_dir(folder).run().succeeds();
        assert_whole(&setup(folder, "encrypted").start());
    });
}

#[test]
fn a_catalog_of_format_1_that_is_older_than_its_packs_is_not_upgraded() {
    let scratch = unpack("0.1.0.tar.gz");
    let setup = || setup(&scratch.path(""), "plain");
    let (catalog, newer) =
        (setup().store().join("catalog.redb"), setup().store().join("packs/000000/0000000000000fff.pack"));
    fs::write(&newer, "of a later catalog").unwrap();
    setup().command().run().fails_with("newer than the catalog");
    assert!(
        ["packs/journal", "catalog", "catalog.ballast"]
            .iter()
            .all(|name| !setup().store().join(name).exists())
    );
    let format_1 = fs::read(&catalog).unwrap();
    assert_whole(&setup().flags(&["--adopt"]).start());
    assert!(newer.exists());

    fs::write(catalog, format_1).unwrap();
    assert!(setup().start().process.stderr().contains("a catalog of format 1 is not used"));
    fs::remove_dir_all(setup().store().join("catalog")).unwrap();
    setup().command().run().fails_with("were upgraded with another");
}

#[test]
fn a_store_of_format_1_on_a_full_provider_opens_and_deletes() {
    let (scratch, disk) = (unpack("0.1.0.tar.gz"), PrivateDisk::small(4 * MIB));
    let setup = setup(&scratch.path(""), "plain").wrapper(disk.entrance());
    command("mv").args([setup.store().join("packs"), disk.outside()]).run().succeeds();
    fs::write(disk.outside().join("filler"), vec![1; 4 * MIB]).unwrap_err();
    let server = setup.flags(&["--provider", disk.inside().join("packs").to_str().unwrap()]).start();
    let alice = Desk::new(server.url(""));
    alice.expect("copy", &first());
    let packs = packs_below(&disk.outside()).len();
    ["image", "copy", "deleted"]
        .iter()
        .for_each(|name| drop(alice.run(&format!("rm --purge @{name}")).succeeds()));
    admin(&server).run("gc @").succeeds();
    assert!(packs_below(&disk.outside()).len() < packs);
}

/// Loads into `catalog` the store `plain`, which 0.1.0 has restored into PostgreSQL and served, as `pg_dump`
/// saved it. Returns the folder with its packs.
pub(crate) fn load_cluster(catalog: &str) -> Scratch {
    let scratch = unpack("postgres/0.1.0.tar.gz");
    command("psql")
        .args(["-Xq", "-v", "ON_ERROR_STOP=1", "-f"])
        .arg(scratch.path("catalog.sql"))
        .arg(catalog)
        .run()
        .succeeds();
    scratch
}

pub(crate) fn cluster_setup(scratch: &Scratch, catalog: &str) -> Setup {
    let packs = scratch.path("packs").display().to_string();
    setup(&scratch.path(""), "plain").flags(&["--catalog", catalog, "--provider", &packs])
}

#[test]
fn a_cluster_of_format_1_is_upgraded_by_one_start_with_adopt() {
    let catalog = Services::shared().new_database();
    let scratch = load_cluster(&catalog);
    let (setup, packs) = (|| cluster_setup(&scratch, &catalog), scratch.path("packs").display().to_string());
    let refusal = setup().command().run();
    assert!(refusal.stderr.contains(&packs), "{refusal:?}");
    refusal.fails_with("start one with --adopt");
    // What a server of 0.1.0 reads at its start, and what it does in each commit.
    let (read_version, commit) =
        ("SELECT schema_version FROM blobferry", "UPDATE blobferry SET commits = commits + 1");
    assert_eq!([sql(&catalog, read_version), sql(&catalog, commit)], ["1\n", ""]);

    setup().flags(&["--adopt"]).start().stop();
    assert_eq!(sql(&catalog, read_version), "2\n");
    command("psql").args(["-Xqc", commit, &catalog]).run().fails_with("does not exist");
    assert_whole(&setup().start());
}

#[test]
fn every_backup_is_restored() {
    each_release(|folder| {
        let restore = ["restore", "--data", "encrypted/data", "--key-file", "key", "encrypted.backup"];
        command(BLOBFERRY).args(restore).current_dir(folder).run().fails_with("store/catalog.redb");
        fs::remove_file(folder.join("encrypted/data/store/catalog.redb")).unwrap();
        command(BLOBFERRY).args(restore).current_dir(folder).run().succeeds();
        assert_whole(&setup(folder, "encrypted").start());
    });
}

#[test]
fn every_mirror_goes_on_with_its_pin_or_without() {
    each_release(assert_mirror_goes_on);
    each_release(|folder| {
        let state: Value = fs::read_to_string(folder.join("mirror/state.json")).unwrap().parse().unwrap();
        let [pin, holder] = [&state["base"]["pin"], &state["holder"]].map(|text| text.as_str().unwrap());
        let server = setup(folder, "plain").start();
        // It may have expired by now.
        let _ = Control::login(server.port, "alice").ask(&format!("SITE UNPIN path={pin} holder={holder}"));
        Desk::new(server.url("/")).fails(&format!("stat @{}", &pin[1..]), 3, "no such");
        drop(server);
        assert_mirror_goes_on(folder);
    });
}

fn assert_mirror_goes_on(folder: &Path) {
    let island = island(folder);
    let export = export(&island, folder);
    let disk = BareClient::connect(&export).call(0, READ, 0, first().len() as u32, b"").unwrap();
    assert_same(&disk, &second(), "the disk");
    island.command("alice", "commit --state mirror").current_dir(folder).run().succeeds();
    island.run("alice", "cp @copy back").succeeds();
    assert_same(&fs::read(island.folder.path("back")).unwrap(), &second(), "the commit");
}
