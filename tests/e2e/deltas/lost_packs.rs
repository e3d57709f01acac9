//! Our client sends only what the server lacks, so the server must know what it has lost.

use crate::{
    cli::Desk,
    harness::{
        data::{MIB, files_below},
        server::{Dsi, Server},
    },
    repository::{admin, put},
};

#[test]
fn content_in_a_lost_pack_is_sent_again_under_its_own_name_or_another() {
    let server = Server::start(Dsi::Blob);
    let desk = Desk::new(server.url(""));
    put(&desk, "disk", 1, 6 * MIB);
    for name in ["disk", "other"] {
        let mut packs = files_below(&server.setup.store());
        packs.retain(|file| file.extension().is_some_and(|end| end == "pack"));
        packs.iter().for_each(|pack| std::fs::remove_file(pack).unwrap());
        desk.expect(name, &put(&desk, name, 1, 6 * MIB));
    }
    admin(&server).run("gc @").succeeds();
    admin(&server).run("scrub @").succeeds();
}

#[test]
fn scrub_advises_no_deletion_of_what_is_only_out_of_reach() {
    let server = Server::start(Dsi::Blob);
    put(&Desk::new(server.url("")), "disk", 1, MIB);
    let [packs, aside] = ["packs", "aside"].map(|name| server.setup.store().join(name));
    std::fs::rename(&packs, &aside).unwrap();
    let scrub = admin(&server).run("scrub @");
    assert!(scrub.stdout.contains("unreadable: /home/alice/disk version 1"), "{}", scrub.stdout);
    assert!(!scrub.stdout.contains("fault: chunk"), "{}", scrub.stdout);
    scrub.fails_with("delete nothing unless it is lost for good");
    std::fs::rename(&aside, &packs).unwrap();
    admin(&server).run("scrub @").succeeds();
}
