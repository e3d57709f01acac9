//! Plain copies, names, checksums and errors.

use std::{
    fs::{self, File},
    net::TcpListener,
    os::unix::fs::{FileExt, FileTypeExt, symlink},
    path::Path,
    process::Command,
};

use blobferry_client::{Client, Credential, ErrorKind, Options, Progress, TlsVersions, TrustStore, Url};
use serde_json::{Value, json};

use super::{Desk, contents_below, exits, on_each_server};
use crate::harness::{
    data::{MIB, assert_same, file_url, files_below, noise},
    pki::{self, command_as},
    process::{Launch, PATIENCE, wait_for},
    server::{BLOBFERRY, Dsi, Server},
    stock::StockServer,
    url_copy::UrlCopy,
};

on_each_server!(
    files_round_trip,
    trees_round_trip,
    names_are_managed,
    checksums_match,
    failures_say_why,
    the_library_outlives_failures
);

fn files_round_trip(desk: &Desk) {
    let sparse = [vec![0; 2 * MIB], noise(9, 5), vec![0; 3 * MIB]].concat();
    let contents = [vec![], noise(1, 1), noise(2, MIB), noise(3, 9 * MIB + 17), sparse];
    for (turn, options) in ["", " --clear", " -p 3", " -p 3 --clear", " -p 1"].into_iter().enumerate() {
        for (index, content) in contents.iter().enumerate().filter(|(index, _)| [0, 3, turn].contains(index))
        {
            desk.folder.write("up", content);
            let name = format!("{turn}-{index}");
            assert_eq!(desk.json(&format!("cp{options} up @{name}"))["bytes"], content.len());
            let outcome = desk.run(&format!("cp{options} @{name} down"));
            assert_eq!(outcome.stderr, "", "no progress bar belongs in a pipe");
            outcome.succeeds();
            assert_same(&desk.read("down"), content, &name);
        }
    }
    for name in ["0-3", "1-3"] {
        UrlCopy::new("alice").expect(&format!("{}{name}", desk.base), &contents[3]);
    }
}

fn trees_round_trip(desk: &Desk) {
    let names = ["empty", "a b/c;d=e", "a b/deep/er/p%41", "zoë?*", ".hidden", "-l"];
    for (index, name) in names.into_iter().enumerate() {
        desk.folder.write(&format!("tree/{name}"), &noise(index as u64, index * 300_000));
    }
    fs::create_dir(desk.folder.path("tree/bare")).unwrap();
    let original = contents_below(&desk.folder.path("tree"));
    symlink(".", desk.folder.path("tree/loop")).unwrap();

    let report = desk.json("cp -r tree @");
    assert_eq!((&report["files"], &report["skipped"]), (&json!(6), &json!(["tree/loop"])));
    desk.run("cp -r --clear -p 2 tree/. @tree").succeeds();
    for (line, copy) in [("cp -r @tree one", "one"), ("cp -r -p 3 @tree/ one", "one/tree")] {
        desk.run(line).succeeds();
        assert!(contents_below(&desk.folder.path(copy)) == original, "{line}");
        assert!(desk.folder.path(copy).join("bare").is_dir());
    }
    assert_eq!(desk.json("rm -r @tree/")["removed"], 11);
    assert_eq!(desk.json("ls @"), json!([]));
}

fn names_are_managed(desk: &Desk) {
    desk.folder.write("file", b"abc");
    for line in
        ["mkdir @a", "mkdir -p @a/b/c/", "mkdir -p @a/b", "cp file @a", "cp file @a/x", "mv @a/x @a/y"]
    {
        desk.run(line).succeeds();
    }
    assert_eq!(desk.run("ls @a").succeeds(), "b/\nfile\ny\n");
    assert!(desk.json("mv @a/y @a/b")["destination"].as_str().unwrap().ends_with("/a/b/y"));
    assert_eq!(desk.run("ls @a/b/y").succeeds(), "y\n");
    let long = desk.run("ls -l @a/b").succeeds();
    assert!(long.starts_with("drwx") && long.contains("\n-rw") && long.contains(" 3  20"), "{long}");

    let mut facts = desk.json("stat @a/file");
    assert_eq!([&facts["name"], &facts["type"], &facts["size"]], [&json!("file"), &json!("file"), &json!(3)]);
    let history = ["versions", "charged_bytes", "author", "message"];
    facts.as_object_mut().unwrap().retain(|fact, _| !history.contains(&fact.as_str()));
    assert_eq!(desk.json("ls @a")[1], facts);
    assert!(desk.run("stat @a").succeeds().contains("type     directory\n"));

    desk.run("cp @a/b/y .").succeeds();
    assert_eq!(desk.read("y"), b"abc");
    desk.run("rm @a/file").succeeds();
    assert_eq!(desk.run("ls @a").succeeds(), "b/\n");
}

fn checksums_match(desk: &Desk) {
    desk.folder.write("file", b"abc");
    desk.run("cp file @").succeeds();
    let sha256 = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    assert_eq!(desk.run("sum @file").succeeds(), format!("{sha256}  file\n"));
    assert_eq!(desk.json("sum --alg md5 @file")["checksum"], "900150983cd24fb0d6963f7d28e17f72");
    assert_eq!(desk.json("sum --alg ADLER32 @file")["checksum"], "024d0127");
    desk.run("sum --alg crc7 @file").fails_with("unknown checksum");
}

fn failures_say_why(desk: &Desk) {
    desk.folder.write("file", &noise(1, 8 * MIB));
    desk.run("mkdir @folder").succeeds();
    desk.run("cp file @folder/").succeeds();
    for line in ["stat @no", "ls @no", "sum @no", "rm @no", "rm -r @no", "mv @no @x", "cp @no x", "cp no @x"]
    {
        desk.fails(line, 3, "no such file");
    }
    for line in ["cp file @no/x", "cp --clear file @no/", "mv @folder/file @no/"] {
        desk.fails(line, 3, "no such file");
    }
    desk.fails("cp @folder/file no/", 3, "no such folder; make it first");
    desk.fails("cp file @folder/file/file%20exists", 2, "not a directory");
    desk.fails("mkdir @a/b", 3, "add -p");
    desk.fails("mkdir @folder", 5, "exists");
    desk.fails("mkdir -p @folder/file", 5, "exists");
    for line in ["rm @folder", "cp @folder x", "cp . @x"] {
        desk.fails(line, 2, "add -r");
    }
    desk.fails("rm -r @folder/..", 2, "name the file or folder");
    assert_eq!(fs::read_dir(desk.folder.path("")).unwrap().count(), 1, "a failed download left a file");

    let error: Value = serde_json::from_str(&desk.run("stat --json @no").stdout).unwrap();
    assert_eq!(error["error"]["kind"], "not_found");
    let as_stranger = desk.command("ls @").env("X509_USER_PROXY", pki::file("stranger.proxy")).run();
    exits(as_stranger, 7, "cannot log in");
}

/// Also the place where the client speaks TLS 1.2, and where its futures must be `Send`.
fn the_library_outlives_failures(desk: &Desk) {
    let content = noise(1, 3 * MIB);
    let (up, down, huge) =
        (desk.folder.write("up", &content), desk.folder.path("down"), desk.folder.path("huge"));
    File::create(&huge).unwrap().set_len(1 << 30).unwrap();
    let (base, proxy): (Url, _) = (desk.base.parse().unwrap(), pki::file("alice.proxy"));
    let trust = TrustStore::load(&pki::file("certificates")).unwrap();
    let options =
        Options::new(Credential::load(&proxy, &proxy).unwrap(), trust).tls_versions(TlsVersions::Tls12);
    let task = async move {
        let (file, progress) = (base.join("file"), Progress::default());
        for encrypt in [true, false] {
            let mut client =
                Client::connect(&base, options.clone().encrypt(encrypt).streams(2)).await.unwrap();
            let refusal = client.upload(&up, base.join("no/file").path(), &Progress::default()).await;
            assert_eq!(refusal.unwrap_err().kind(), ErrorKind::NotFound);

            let (cancelled, begun) = (base.join("cancelled"), Progress::default());
            tokio::select! {
                outcome = client.upload(&huge, cancelled.path(), &begun) => panic!("too quick: {outcome:?}"),
                () = async { while begun.bytes() == 0 { tokio::task::yield_now().await } } => {}
            }

            client.upload(&up, file.path(), &progress).await.unwrap();
            client.download(file.path(), &down, &progress).await.unwrap();
            assert_same(&fs::read(&down).unwrap(), &content, "the download");
        }
        assert_eq!([progress.bytes(), progress.total()], [4 * content.len() as u64; 2]);
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(runtime.spawn(task)).unwrap();
}

#[test]
fn old_versions_are_fetched_by_number() {
    let server = Server::start(Dsi::Blob);
    let desk = Desk::new(server.url(""));
    for seed in 1..=2 {
        desk.folder.write("disk", &noise(seed, MIB));
        desk.run("cp disk @").succeeds();
    }
    assert_eq!(desk.json("stat @disk")["version"], 2);
    desk.run("cp --at 1 @disk .").succeeds();
    assert_same(&desk.read("disk"), &noise(1, MIB), "version 1");
    desk.fails("cp --at 3 @disk .", 3, "has no version 3");
    desk.fails(&format!("cp disk {}", server.url("/public/")), 4, "permission denied");
}

#[test]
fn recursion_follows_no_link_to_a_folder() {
    let (stock, posix) = (StockServer::start(), Server::start(Dsi::Posix));
    follows_no_link(&Desk::new(stock.url("")), &stock.path(""));
    let (desk, home) = (Desk::new(posix.url("")), posix.setup.store().join("home/alice"));
    follows_no_link(&desk, &home);
    symlink("nowhere", home.join("kept/broken")).unwrap();
    assert_eq!(desk.json("cp -r @kept again")["skipped"].as_array().unwrap().len(), 1);
    let by_globus = desk.folder.path("by-globus/");
    UrlCopy::new("alice").with("-r -cd").copy(&posix.url("kept/"), &file_url(&by_globus)).succeeds();
    assert_eq!(files_below(&by_globus), [by_globus.join("file")]);
    desk.run("rm -r @kept").succeeds();
}

fn follows_no_link(desk: &Desk, home: &Path) {
    desk.folder.write("tree/kept/file", b"abc");
    fs::create_dir(desk.folder.path("tree/doomed")).unwrap();
    desk.run("cp -r tree/. @").succeeds();
    for (link, target) in [("doomed/link", "../kept"), ("link", "kept")] {
        symlink(target, home.join(link)).unwrap();
    }
    assert_eq!(desk.json("cp -r @doomed copy")["skipped"].as_array().unwrap().len(), 1);
    desk.run("rm -r @doomed").succeeds();
    desk.run("rm -r @link/").succeeds();
    assert_eq!(desk.run("ls @").succeeds(), "kept/\n");
    assert_eq!(fs::read(home.join("kept/file")).unwrap(), b"abc");
}

#[test]
fn a_download_that_is_cut_off_leaves_the_old_file() {
    let server = StockServer::start();
    let desk = Desk::new(server.url(""));
    desk.folder.write("disk", b"old");
    let huge = File::create(server.path("disk")).unwrap();
    huge.write_all_at(b"new", 0).unwrap();
    huge.set_len(1 << 40).unwrap();
    let start = || {
        let client = desk.command("cp --no-resume @disk .").launch();
        let has_begun = |path: &Path| {
            let mut start = [0; 3];
            File::open(path).and_then(|file| file.read_exact_at(&mut start, 0)).is_ok() && start == *b"new"
        };
        wait_for("the first bytes", || {
            files_below(&desk.folder.path("")).into_iter().find(|path| has_begun(path))
        });
        client
    };

    let client = start();
    Command::new("sh").args(["-c", "kill -TERM $0", &client.id().to_string()]).run().succeeds();
    assert_eq!(client.wait(PATIENCE).status.code(), Some(143));

    // The stock server ends a file that shrinks under it as if it were whole.
    let client = start();
    huge.set_len(3).unwrap();
    exits(client.wait(PATIENCE), 9, "of 1099511627776 bytes");
    assert_eq!(contents_below(&desk.folder.path("")), [("disk".to_owned(), b"old".to_vec())]);
}

#[test]
fn a_terminal_shows_progress() {
    let server = StockServer::start();
    let desk = Desk::new(server.url(""));
    desk.folder.write("file", &noise(1, MIB));
    let mut script = command_as("alice", "script");
    script.args(["-qec", r#"stty cols 100; "$CLIENT" cp "$FILE" "$URL""#, "/dev/null"]).env("TERM", "xterm");
    let screen =
        script.env("CLIENT", BLOBFERRY).env("FILE", desk.folder.path("file")).env("URL", &desk.base).run();
    let screen = screen.succeeds();
    assert!(
        screen.contains("B/s, ") && screen.contains(" left") && screen.contains("1 file, 1.00 MiB"),
        "{screen}"
    );
}

#[test]
fn local_mistakes_are_explained() {
    let server = StockServer::start();
    let desk = Desk::new(server.url(""));
    fs::write(server.path("file"), "abc").unwrap();
    desk.fails("cp a b", 2, "gsiftp:// URL");
    desk.fails("cp a ftp://localhost/b", 2, "scheme");
    desk.fails("cp --at 1 a @", 2, "--at");
    desk.fails("rm @a%0D%0AQUIT", 2, "line breaks");
    exits(desk.command("ls @").env("X509_USER_PROXY", "absent").run(), 7, "cannot read absent");

    Command::new("mkfifo").arg(desk.folder.path("pipe")).run().succeeds();
    for line in ["cp pipe @", "cp @file pipe"] {
        desk.fails(line, 1, "not a regular file");
    }
    assert!(fs::metadata(desk.folder.path("pipe")).unwrap().file_type().is_fifo());

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let client = desk.command(&format!("ls gsiftp://{}/", listener.local_addr().unwrap())).launch();
    drop(wait_for("the client", || listener.accept().ok()));
    exits(client.wait(PATIENCE), 8, "the server closed it");
}
