//! Paths at their limits, and paths through removed folders.

use super::{put, start};
use crate::{
    cli::Desk,
    harness::server::{Dsi, Server},
};

/// Folders in Alice's home, and a file in them that is at the limit of depth or of length.
fn limits() -> [(String, String); 2] {
    [
        ("d/".repeat(61), "f".to_owned()),
        (format!("{}/", "n".repeat(250)).repeat(16), "f".repeat(4096 - "/home/alice/".len() - 16 * 251)),
    ]
}

#[test]
fn old_versions_of_a_file_at_the_limits_of_a_path_can_be_read() {
    let (_server, alice) = start(&[]);
    for (folder, name) in limits() {
        alice.run(&format!("mkdir -p @{folder}")).succeeds();
        let file = format!("{folder}{name}");
        let old = put(&alice, &file, 1, 1000);
        put(&alice, &file, 2, 1000);
        alice.run(&format!("cp --at 1 @{file} old")).succeeds();
        assert_eq!(alice.read("old"), old);
        alice.run(&format!("diff --from 1 --to 2 @{file}")).succeeds();
    }
}

#[test]
fn a_move_that_takes_a_file_past_the_limits_of_a_path_is_refused() {
    for dsi in [Dsi::Blob, Dsi::Posix] {
        let server = Server::start(dsi);
        let alice = Desk::new(server.url(""));
        alice.run("mkdir @up").succeeds();
        for (folder, name) in limits() {
            alice.run(&format!("mkdir -p @{folder}")).succeeds();
            put(&alice, &format!("{folder}{name}"), 1, 1000);
            let top = folder.split('/').next().unwrap();
            alice.run(&format!("mv @{top} @up/{top}")).fails_with("a path is limited to");
            let purge = if matches!(dsi, Dsi::Blob) { " --purge" } else { "" };
            alice.run(&format!("rm{purge} @{folder}{name}")).succeeds();
            alice.run(&format!("mv @{top} @up/{top}")).succeeds();
        }
    }
}

#[test]
fn a_removed_folder_is_listed_and_rollback_says_how_to_bring_its_files_back() {
    let (_server, alice) = start(&[]);
    alice.run("mkdir -p @d/e").succeeds();
    let content = put(&alice, "d/e/f", 1, 1000);
    alice.run("rm -r @d").succeeds();
    assert_eq!(alice.json("ls @.versions")[0]["name"], "d");
    assert_eq!(super::numbers(&alice, "d/e/f"), [1]);
    alice.fails("rollback @d/e/f 1", 3, "blobferry mkdir -p");
    alice.run("mkdir -p @d/e").succeeds();
    alice.run("rollback @d/e/f 1").succeeds();
    alice.expect("d/e/f", &content);
}
