//! Copies from server to server.

use std::{fs, process::Command};

use super::{
    Desk, contents_below,
    resume::{assert_resumed, wait_for_record},
    start,
};
use crate::harness::{
    data::{MIB, assert_same, noise},
    process::{Launch, wait_for},
    server::Dsi,
    stock::StockServer,
};

#[test]
fn any_two_servers_copy() {
    let (blob, posix) = (start(Dsi::Blob), start(Dsi::Posix));
    let stock = [StockServer::start(), StockServer::with_data_host("127.0.0.2")];
    let route = [blob.url(""), posix.url(""), stock[0].url(""), stock[1].url(""), blob.url("back/")];
    let desk = Desk::new(blob.url(""));
    let content = noise(1, 3 * MIB + 1);
    desk.folder.write("tree/a/large", &content);
    desk.folder.write("tree/empty", b"");
    desk.run("cp -r tree @").succeeds();
    desk.run("mkdir @back").succeeds();
    for (index, [from, to]) in route.array_windows().enumerate() {
        let flags = ["--verify", "--clear -p 2 -j 1"][index % 2];
        assert_eq!(desk.json(&format!("cp -r --retries 0 {flags} {from}tree {to}"))["files"], 2);
        assert_eq!(desk.json(&format!("cp -r --sync {from}tree {to}"))["unchanged"], 2);
        desk.run(&format!("cp --verify --offset 2 --length 9 {from}tree/a/large {to}part")).succeeds();
        Desk::new(to.clone()).expect("part", &[&[0; 2], &content[2..11]].concat());
        desk.fails(&format!("cp {from}part-of-nothing {to}"), 3, "no such file");
        desk.fails(&format!("cp {from}tree/empty {to}no/file"), 3, "no such file");
    }
    desk.run("cp -r @back/tree copy").succeeds();
    assert!(contents_below(&desk.folder.path("copy")) == contents_below(&desk.folder.path("tree")));

    let large = stock[0].url("tree/a/large");
    desk.fails(&format!("cp {large} {}", stock[0].url("tree/a/../a/")), 2, "the same file");
    assert_same(&fs::read(stock[0].path("tree/a/large")).unwrap(), &content, "a file copied onto itself");
}

#[test]
fn a_killed_client_resumes() {
    let (source, destination) = (start(Dsi::Posix), StockServer::start());
    let (desk, content) = (Desk::new(source.url("")), noise(1, 192 * MIB));
    desk.folder.write("file", &content);
    desk.run("cp --clear file @").succeeds();
    let line = format!("cp --json -p 1 @file {}", destination.url("file"));
    let signal =
        |name| Command::new("sh").args(["-c", "kill $0 $1", name, &source.process.id().to_string()]).run();

    let mut client = desk.command(&line).launch();
    wait_for("the first bytes", || {
        fs::metadata(destination.path("file")).ok().filter(|file| file.len() > MIB as u64)
    });
    signal("-STOP").succeeds();
    wait_for_record(&desk, &mut client);
    assert!(destination.has_sessions());
    client.kill();
    // The Globus server writes a block that arrives while its session closes at offset 0. The
    // resume would then fail its check, and start afresh.
    wait_for("the end of the session", || (!destination.has_sessions()).then_some(()));
    signal("-CONT").succeeds();
    assert_resumed(&desk.run(&line).succeeds());
    assert_same(&fs::read(destination.path("file")).unwrap(), &content, "the copy");
}
