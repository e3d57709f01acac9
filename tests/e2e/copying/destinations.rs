//! What a download does to whatever lies at its destination. Needs root.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink},
    path::Path,
    thread,
};

use rustix::fs::{CWD, Mode, XattrFlags, getxattr, mkfifoat, setxattr};

use super::{start, wrapped};
use crate::harness::{
    data::{MIB, assert_same, files_below, noise},
    process::Launch,
};

const ACL: &str = "system.posix_acl_access";

/// The kernel's form of `user::rw- user:USER:r-- group::--- mask::r-- other::---`.
fn acl(user: u32) -> Vec<u8> {
    let entries: [(u16, u16, u32); 5] = [(1, 6, !0), (2, 4, user), (4, 0, !0), (16, 4, !0), (32, 0, !0)];
    let entry = |(tag, rights, id): (u16, u16, u32)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    [2_u32.to_le_bytes().to_vec(), entries.map(entry).concat()].concat()
}

fn access_of(path: &Path) -> (u32, u32, u32, [Option<Vec<u8>>; 3]) {
    let value = |name| {
        let mut value = [0; 256];
        getxattr(path, name, &mut value).ok().map(|length| value[..length].to_vec())
    };
    let found = path.metadata().unwrap();
    (found.uid(), found.gid(), found.mode(), [ACL, "security.label", "user.note"].map(value))
}

/// Data around a hole.
fn disk() -> Vec<u8> {
    [noise(1, MIB), vec![0; 2 * MIB], noise(2, 5)].concat()
}

#[test]
fn a_link_to_a_descriptor_or_pipe_is_written_through() {
    let ((_server, desk), content) = (start(), disk());
    desk.folder.write("up", &content);
    desk.run("cp up @file").succeeds();
    let links = [("out", "/proc/self/fd/1"), ("err", "/dev/fd/2"), ("piped", "pipe"), ("broken", "nothing")];
    links.iter().for_each(|(link, target)| symlink(target, desk.folder.path(link)).unwrap());

    let output = desk.command("cp --verify @file out").output().unwrap();
    assert!(output.status.success());
    assert_same(&output.stdout, &content, "a pipe as standard output");
    assert_same(&desk.command("cp @file err").output().unwrap().stderr, &content, "standard error");

    let log = File::options().append(true).open(desk.folder.write("log", b"old")).unwrap();
    assert!(desk.command("cp @file out").stdout(log).status().unwrap().success());
    assert_same(&desk.read("log"), &[b"old", &content[..]].concat(), "a file as standard output");

    let pipe = desk.folder.path("pipe");
    mkfifoat(CWD, &pipe, Mode::RWXU).unwrap();
    let reader = thread::spawn(move || fs::read(pipe).unwrap());
    assert_eq!(desk.json("cp @file piped")["bytes"], content.len());
    assert_same(&reader.join().unwrap(), &content, "a named pipe");

    desk.fails("cp --json @file out", 2, "standard output");
    desk.fails("cp --sync @file piped", 2, "sync");
    desk.fails("cp @file broken", 3, "link to nothing");
    assert!(links.iter().all(|(link, _)| desk.folder.path(link).is_symlink()));
}

#[test]
fn a_descriptor_of_the_shell_keeps_its_position_and_its_access() {
    let (server, desk) = start();
    desk.folder.write("up", b"download ");
    desk.run("cp up @file").succeeds();
    let run =
        |script| wrapped(&desk, &["sh", "-c", script, "sh"], &["cp", &server.url("file"), "/dev/fd/5"]).run();
    run("{ printf 'head ' >&5; \"$@\" && printf tail >&5; } 5>out").succeeds();
    assert_eq!(desk.read("out"), b"head download tail");
    run("\"$@\" 5<up").fails_with("not open for writing");
    assert_eq!(desk.read("up"), b"download ");
    assert!(run("\"$@\" 5>&1 >/dev/null").succeeds().starts_with("download "));
}

#[test]
fn a_replaced_file_stays_open_to_the_same_users() {
    let (_server, desk) = start();
    let contents = [("large", disk()), ("small", noise(3, 9)), ("plain", noise(4, 9))];
    contents.iter().for_each(|(name, content)| drop(desk.folder.write(&format!("tree/{name}"), content)));
    desk.run("cp -r tree @").succeeds();
    let paths = ["large", "small", "plain"].map(|name| desk.folder.write(&format!("copy/{name}"), b"old"));
    for path in &paths {
        chown(path, Some(1234), Some(4321)).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o640)).unwrap();
    }
    for path in &paths[..2] {
        for (name, value) in [(ACL, acl(77)), ("security.label", b"vm7".into()), ("user.note", b"x".into())] {
            setxattr(path, name, &value, XattrFlags::empty()).unwrap();
        }
    }
    // A new file in this folder would be open to user 99.
    setxattr(desk.folder.path("copy"), "system.posix_acl_default", &acl(99), XattrFlags::empty()).unwrap();
    let before = paths.each_ref().map(|path| access_of(path));
    for line in ["cp -r @tree/. copy", "cp -r --no-delta @tree/. copy", "cp @tree/large copy"] {
        desk.run(line).succeeds();
        assert_eq!(paths.each_ref().map(|path| access_of(path)), before, "{line}");
    }
    for (name, content) in contents {
        assert_same(&desk.read(&format!("copy/{name}")), &content, name);
    }
}

#[test]
fn a_file_that_no_rename_can_replace_is_overwritten() {
    let ((server, desk), content, old) = (start(), disk(), noise(9, 4 * MIB));
    desk.folder.write("up", &content);
    desk.run("cp up @file").succeeds();
    let download = |wrapper: &[&str], to| wrapped(&desk, wrapper, &["cp", &server.url("file"), to]).run();

    desk.folder.write("real", &old);
    desk.folder.write("bound", b"");
    let mount = ["unshare", "--mount", "sh", "-c", "mount --bind real bound && exec \"$@\"", "sh"];
    download(&mount, "bound").succeeds();
    assert_same(&desk.read("real"), &content, "a bind mount");

    let theirs = desk.folder.write("theirs", &old);
    chown(&theirs, Some(1234), Some(4321)).unwrap();
    let before = access_of(&theirs);
    download(&["setpriv", "--bounding-set=-chown,-dac_override"], "theirs").fails_with("remove it first");
    assert_same(&desk.read("theirs"), &old, "a file that may not be written");
    download(&["setpriv", "--bounding-set=-chown"], "theirs").succeeds();
    assert_same(&desk.read("theirs"), &content, "another user's file");
    assert_eq!(access_of(&theirs), before);
    assert_eq!(files_below(&desk.folder.path("")).len(), 4);

    chown(desk.folder.write("closed/file", &old).parent().unwrap(), Some(1234), None).unwrap();
    download(&["setpriv", "--bounding-set=-dac_override"], "closed/file").fails_with("its folder takes none");
}

#[test]
fn a_name_for_scp_or_the_shell_makes_no_local_file() {
    let (_server, desk) = start();
    desk.folder.write("tree/file", b"abc");
    desk.run("cp -r tree @").succeeds();
    for to in ["host:path", "me%host:", "gsiftp:/host/path", "file:path", "127.0.0.11:2811/path"] {
        desk.fails(&format!("cp -r @tree {to}"), 2, "gsiftp://HOST/PATH");
    }
    desk.fails("cp -r @tree ~", 2, "only a shell");
    desk.fails("cp @tree/file file://other/path", 2, "this host");
    assert_eq!(fs::read_dir(desk.folder.path("")).unwrap().count(), 1);
    for line in
        ["cp @tree/file ./a:b", "cp a:b @", "cp @a:b a:b", "cp @a:b tree", "cp @a:b disk-04:30:00.raw"]
    {
        desk.run(line).succeeds();
    }
    assert_eq!([desk.read("tree/a:b"), desk.read("disk-04:30:00.raw")], [b"abc"; 2]);
    desk.fails("cp @a:b absent/", 3, "no such folder");
}
