//! Lists of pairs, beside globus-url-copy, and plans that outgrow memory.

use std::fs::{self, File};

use super::{report_of, start, wrapped};
use crate::{
    cli::Desk,
    harness::{
        data::{MIB, assert_same, file_url, files_below, noise},
        process::Launch,
        server::{Dsi, Server},
        url_copy::UrlCopy,
    },
};

#[test]
fn a_list_does_what_globus_url_copy_does_with_it() {
    let (server, content) = (Server::start(Dsi::Blob), noise(1, 3 * MIB));
    let list = "\
        file://localhost{here}/up {there}/whole\n\
        file:{here}/up {there}/patched 5,7\n\
        \"file://{here}/up\" \"{there}/patched\" 2000000,1145728\n\
        {source} file:{here}/down 0,-1 size=3145728;modify=1;mode=0644;\n\
        {source} file://localhost{here}/patched 9,1500000\n\
        {source} \"file://{here}/patched\" 3000000\n\
        {source} file://{here}/new 1000,10\n\
        {source} {there}/third 3,4\n";
    let results = ["ours", "theirs"].map(|name| {
        let desk = Desk::new(server.url(name));
        let source = [&content[..10], &vec![0; 2 * MIB], &content[2 * MIB + 10..]].concat();
        desk.folder.write("up", &source);
        desk.folder.write("patched", &content[MIB..]);
        for line in ["mkdir @", "cp up @source", "cp patched @"] {
            desk.run(line).succeeds();
        }
        let here = desk.folder.path("up").parent().unwrap().display().to_string();
        let text = list.replace("{source}", "{there}/source").replace("{there}", &server.url(name));
        let list = desk.folder.write("list", text.replace("{here}", &here).as_bytes());
        match name {
            "ours" => desk.command("cp --verify -f -").stdin(File::open(list).unwrap()).run().succeeds(),
            _ => UrlCopy::new("alice").command().arg("-f").arg(list).run().succeeds(),
        };
        desk.run("cp -r @. back").succeeds();
        ["down", "patched", "new", "back/whole", "back/patched", "back/third"]
            .map(|file| (file, desk.read(file)))
    });
    for ((file, ours), (_, theirs)) in results[0].iter().zip(&results[1]) {
        assert_same(ours, theirs, file);
    }
}

#[test]
fn a_dump_of_globus_url_copy_is_a_list() {
    let (server, desk) = start();
    desk.folder.write("tree/a b", b"abc");
    let mut dump = UrlCopy::new("alice").with("-r -dump-only").command();
    dump.arg(desk.folder.path("list")).args([file_url(&desk.folder.path("tree/")), server.url("")]);
    dump.run().succeeds();
    assert_eq!(desk.json("cp --sync -f list")["files"], 1);
    desk.expect("a%20b", b"abc");
}

#[test]
fn a_doubtful_line_stops_a_list_before_anything_is_written() {
    let (server, desk) = start();
    desk.folder.write("tree/file", b"abc");
    for (line, flags, cause) in [
        ("tree/file @disk #2.raw", "-r", "double quotes"),
        ("tree/file @disk 2", "-r", "double quotes"),
        ("tree/file @disk 2,2", "-r", "beyond the end"),
        ("tree/file @disk 1,1", "-r --sync", "whole files"),
        ("tree/file @tree/file 1,1", "-r", "two files"),
        ("tree/file host:disk", "-r", "gsiftp://"),
    ] {
        desk.folder.write("list", format!("tree @\n{line}\n").replace('@', &server.url("")).as_bytes());
        desk.fails(&format!("cp {flags} -f list"), 2, cause);
    }
    assert_eq!(desk.run("ls @").succeeds(), "");
}

#[test]
fn two_spellings_of_one_destination_are_refused() {
    let (server, desk) = start();
    desk.folder.write("folder/old", b"old");
    desk.run("cp folder/old @a").succeeds();
    for (link, target) in [("linked", "folder"), ("alias", "folder/old")] {
        std::os::unix::fs::symlink(target, desk.folder.path(link)).unwrap();
    }
    let absolute =
        [format!("@a {}", desk.folder.path("y").display()), format!("alias {}", server.url("/home/alice/y"))];
    for lines in [
        ["@a y", "@a ./y"],
        ["@a y", &absolute[0]],
        ["@a y", "@a folder/../y"],
        ["@a folder/y", "@a linked/y"],
        ["@a folder/old", "@a alias"],
        ["alias @y", "alias @d/.././/y"],
        ["alias @y", &absolute[1]],
    ] {
        desk.folder.write("list", lines.join("\n").replace('@', &server.url("")).as_bytes());
        desk.fails("cp -f list", 2, "the destination of two files");
    }
}

#[test]
fn a_long_list_takes_little_more_memory_than_its_text() {
    let (server, desk) = start();
    let list: String = (0..400_000).map(|index| format!("{index} {}{index}\n", server.url(""))).collect();
    desk.folder.write("list", list.as_bytes());
    let cap = format!("--data={}", list.len() + 48 * MIB);
    let mut client = wrapped(&desk, &["prlimit", &cap], &["cp", "-f", "list"]);
    client.env("TOKIO_WORKER_THREADS", "2").run().fails_with("local path 0: no such file");
}

#[test]
fn a_plan_of_several_pages_is_kept_in_a_temporary_file() {
    let (server, desk) = start();
    desk.folder.write("tree/first", b"abc");
    desk.folder.write("tree/sub/last", b"def");
    // Broken links fill the plan, and cost no transfer.
    (0..9000).for_each(|index| {
        std::os::unix::fs::symlink("x", desk.folder.path(&format!("tree/{index}"))).unwrap()
    });
    desk.command("cp -r tree @").env("TMPDIR", desk.folder.path("absent")).run().fails_with("set TMPDIR");

    let list = format!("tree/first {0}tree/sub/last\ntree {0}\n", server.url(""));
    desk.folder.write("list", list.as_bytes());
    desk.fails("cp -r -f list", 2, "two files");

    let report = report_of(&mut desk.command("cp -r tree @"));
    assert_eq!(report["skipped"].as_array().unwrap().len(), 9000);
    desk.run("cp -r @tree back").succeeds();
    let contents: Vec<_> =
        files_below(&desk.folder.path("back")).iter().map(|it| fs::read(it).unwrap()).collect();
    assert_eq!(contents, [b"abc", b"def"]);
}
