//! Ranges, standard streams, lists of pairs, sync and concurrency.

use std::{
    fs::{self, File},
    io::Write,
    process::{Command, Stdio},
    time::{Duration, SystemTime},
};

use serde_json::json;

use super::{Desk, contents_below, exits, on_each_server, start};
use crate::harness::{
    data::{MIB, assert_same, noise},
    process::{Launch, PATIENCE},
    server::Dsi,
    stock::StockServer,
};

on_each_server!(ranges_are_copied, streams_are_copied, pairs_are_copied, sync_skips_unchanged_files);

fn ranges_are_copied(desk: &Desk) {
    let (mut content, other) = (noise(1, 3 * MIB), noise(2, 3 * MIB));
    desk.folder.write("file", &content);
    desk.folder.write("other", &other);
    desk.run("cp file @").succeeds();
    for (flags, range) in [
        ("--offset 5 --length 2MiB", 5..2 * MIB + 5),
        ("--offset 1MiB -p 3", MIB..3 * MIB),
        ("--length 7", 0..7),
        ("--offset 3MiB", 0..0),
    ] {
        desk.run(&format!("cp --verify {flags} @file part")).succeeds();
        assert_same(&desk.read("part"), &content[range], flags);
    }
    desk.run("cp --verify --offset 9 --length 2MiB other @file").succeeds();
    content[9..2 * MIB + 9].copy_from_slice(&other[9..2 * MIB + 9]);
    desk.expect("file", &content);
    for line in ["cp --offset 4MiB @file x", "cp --offset 1 --length 3MiB other @file"] {
        desk.fails(line, 2, "beyond the end");
    }
}

fn streams_are_copied(desk: &Desk) {
    let output = |line: &str| {
        let output = desk.command(line).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    };
    for content in [vec![], noise(1, 3 * MIB + 1)] {
        let mut client = desk.command("cp --verify - @file").stdin(Stdio::piped()).launch();
        client.take_stdin().write_all(&content).unwrap();
        client.wait(PATIENCE).succeeds();
        desk.expect("file", &content);
        assert_same(&output("cp --verify -p 4 @file -"), &content, "standard output");
    }
    assert_eq!(output("cp --offset 3 --length 9 @file -"), noise(1, 3 * MIB + 1)[3..12]);
    desk.fails("cp - @", 2, "name a file");
    desk.fails("cp --json @file -", 2, "standard output");
}

#[test]
fn a_failed_pipe_publishes_nothing() {
    let server = start(Dsi::Blob);
    let desk = Desk::new(server.url(""));
    let begin = |line| {
        let mut client = desk.command(line).stdin(Stdio::piped()).launch();
        let mut input = client.take_stdin();
        // This is more than the client buffers, so the upload is under way afterwards.
        input.write_all(&noise(1, 8 * MIB)).unwrap();
        (client, input)
    };
    let (client, _) = begin("cp --size 9MiB - @short");
    exits(client.wait(PATIENCE), 9, "8388608 of 9437184 bytes");

    let (client, input) = begin("cp - @interrupted");
    Command::new("sh").args(["-c", "kill -INT $0", &client.id().to_string()]).run().succeeds();
    drop(input);
    assert_eq!(client.wait(PATIENCE).status.code(), Some(130));

    let unreadable = File::open(desk.folder.path("")).unwrap();
    exits(desk.command("cp - @unread").stdin(unreadable).run(), 1, "cannot read standard input");
    assert_eq!(desk.json("ls @"), json!([]));
}

fn pairs_are_copied(desk: &Desk) {
    let (a, b) = (noise(1, 2 * MIB), noise(2, 9));
    desk.folder.write("a b", &a);
    desk.folder.write("tree/b", &b);
    let list = |text: &str| desk.folder.write("list", text.replace('@', &desk.base).as_bytes());
    list("# up\r\n\"a b\" @\r\n\r\ntree/\t@\r\n");
    assert_eq!(desk.json("cp -r -f list")["files"], 2);
    list("@a%20b down\n@b @c\n");
    desk.run("cp -f list").succeeds();
    assert_same(&desk.read("down"), &a, "the download");
    desk.expect("c", &b);

    list("tree/b @d\na b @\n");
    desk.fails("cp -f list", 2, "line 2");
    list("tree/b @d\ndown @d\n");
    desk.fails("cp -f list", 2, "two files");
    desk.fails("stat @d", 3, "no such file");
}

fn sync_skips_unchanged_files(desk: &Desk) {
    let (now, hour) = (SystemTime::now(), Duration::from_hours(1));
    let write = |name: &str, content: &[u8], time| {
        File::open(desk.folder.write(name, content)).unwrap().set_modified(time).unwrap();
    };
    let counts = |line| {
        let mut command = desk.command(line);
        command.arg("--json").env("XDG_CACHE_HOME", desk.folder.path("cache"));
        let report: serde_json::Value = serde_json::from_str(&command.run().succeeds()).unwrap();
        ["files", "unchanged"].map(|count| report[count].as_u64().unwrap())
    };
    for index in 0..12 {
        write(&format!("tree/{}/{index}", index % 3), &noise(index, 1000), now - hour);
    }
    assert_eq!(counts("cp -r --sync -j 5 tree @"), [12, 0]);
    write("tree/0/0", b"another length", now - hour);
    write("tree/1/1", &noise(20, 1000), now + hour);
    write("tree/2/2", &noise(21, 1000), now - hour);
    assert_eq!(counts("cp -r --sync tree @"), [2, 10]);
    assert_eq!(counts("cp -r --sync=checksum tree @"), [1, 11]);

    assert_eq!(counts("cp -r --sync @tree/. copy"), [12, 0]);
    write("copy/0/3", &noise(22, 1000), now - hour);
    assert_eq!(counts("cp -r --sync @tree/. copy"), [1, 11]);
    assert!(contents_below(&desk.folder.path("copy")) == contents_below(&desk.folder.path("tree")));
}

#[test]
fn a_separate_data_node_is_followed() {
    let server = StockServer::with_data_host("127.0.0.2");
    let (desk, content) = (Desk::new(server.url("")), noise(1, MIB));
    desk.folder.write("up", &content);
    desk.run("cp --retries 0 up @file").succeeds();
    desk.run("cp --retries 0 @file down").succeeds();
    assert_same(&fs::read(server.path("file")).unwrap(), &content, "the upload");
    assert_same(&desk.read("down"), &content, "the download");
}
