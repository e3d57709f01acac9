//! The manual, followed literally.

use std::{fs, path::Path, process::Command};

use crate::{
    cli::Desk,
    harness::{
        data::{MIB, Scratch, files_below, noise},
        pki::command_as,
        process::{Launch, command},
        server::{BLOBFERRY, Dsi, Server, announced_port},
    },
};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// `scripts/test-install` tests the line that installs.
#[test]
fn the_commands_of_the_readme_work() {
    let (scratch, readme) = (Scratch::new(), include_str!("../../README.md"));
    let blocks: Vec<_> =
        readme.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    let [start, usage, "scripts/test\n"] = blocks[..] else { panic!("{blocks:?}") };
    let serve = start.strip_prefix("cargo install --locked --path .\n").unwrap();
    for name in ["README.md", "LICENSE"] {
        fs::copy(Path::new(PROJECT).join(name), scratch.path(name)).unwrap();
    }
    let shell = |entrance: &[&str], script: &str| {
        let script = format!("PATH={}:$PATH\n{script}", Path::new(BLOBFERRY).parent().unwrap().display());
        let mut shell = command("env");
        shell
            .args(entrance)
            .args(["sh", "-ec", &script])
            .env("HOME", scratch.path(""))
            .current_dir(scratch.path(""))
            .launch()
    };
    let mut server = shell(&["unshare", "--net"], &format!("ip link set lo up; exec {serve}"));
    assert_eq!(announced_port(&mut server), 2811);
    let user = shell(&["nsenter", &format!("--net=/proc/{}/ns/net", server.id())], usage);
    user.wait(crate::harness::process::PATIENCE).succeeds();
    assert_eq!(fs::read_to_string(scratch.path("first-version")).unwrap(), readme);
}

/// A server, and a desk with `debian.qcow2`. Also returns the disk inside that file.
fn desk_with_qcow2() -> (Server, Desk, Vec<u8>) {
    let server = Server::start(Dsi::Blob);
    let desk = Desk::new(server.url(""));
    let disk = [noise(1, MIB), vec![0; 4 * MIB], noise(2, MIB + 512)].concat();
    fs::write(desk.folder.path("disk.raw"), &disk).unwrap();
    let convert = ["convert", "-f", "raw", "-O", "qcow2", "disk.raw", "debian.qcow2"];
    command("qemu-img").args(convert).current_dir(desk.folder.path("")).run().succeeds();
    (server, desk, disk)
}

/// The qcow2 recipe of `docs/vm-images.md`, unchanged, after the shell code `setup`.
///
/// `blobferry nbd` starts two seconds late, so a recipe that does not wait for it always fails.
/// There is no `-e`, as in a shell that the recipe is pasted into.
fn qcow2_recipe(server: &Server, desk: &Desk, setup: &str) -> Command {
    let page = include_str!("../../docs/vm-images.md");
    let section = page.split_once("## Import a qcow2 image").unwrap().1;
    let recipe = section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;
    let slow_nbd = r#"blobferry() {
        if [ "$1" = nbd ]; then sleep 2; exec setpriv --pdeathsig KILL "$BINARY" "$@"; fi
        "$BINARY" "$@"
    }"#;
    let mut shell = command_as("alice", "sh");
    shell.args(["-c", &format!("{slow_nbd}\n{setup}\n{recipe}")]).current_dir(desk.folder.path(""));
    shell.env("U", server.url("/").trim_end_matches('/'));
    shell.env("BINARY", BLOBFERRY).env("HOME", desk.state.path(""));
    shell
}

#[test]
fn the_qcow2_recipe_waits_for_the_socket_and_stores_the_disk() {
    let (server, desk, disk) = desk_with_qcow2();
    qcow2_recipe(&server, &desk, "").run().succeeds();
    desk.expect("imported.raw", &disk);
    assert!(!desk.folder.path("import").exists() && !desk.folder.path("ready").exists());
}

#[test]
fn the_qcow2_recipe_publishes_nothing_if_the_conversion_fails() {
    let (server, desk, _) = desk_with_qcow2();
    // A function cannot be named `qemu-img` in every shell.
    let failing_convert = r#"fails_after_writing() { env qemu-img "$@" && [ "$1" != convert ]; }
        alias qemu-img=fails_after_writing"#;
    assert!(!qcow2_recipe(&server, &desk, failing_convert).run().status.success());
    desk.fails("stat @imported.raw", 3, "no such file");
    desk.run("discard --state import --force").succeeds();
}

#[test]
fn every_link_leads_somewhere() {
    let pages = files_below(&Path::new(PROJECT).join("docs")).into_iter();
    let pages = pages.chain(["README.md", "CONTRIBUTING.md"].map(|name| Path::new(PROJECT).join(name)));
    for page in pages.filter(|page| page.extension().is_some_and(|end| end == "md")) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("https:")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_meant =
                |line: &str| line.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-") == anchor;
            let has_anchor = || fs::read_to_string(&target).unwrap().lines().any(is_meant);
            assert!(target.exists() && (anchor.is_empty() || has_anchor()), "{}: {link}", page.display());
        }
    }
}
