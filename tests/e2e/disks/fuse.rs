use std::{
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::{FileExt, MetadataExt},
    path::PathBuf,
};

use rustix::fs::{Advice, FallocateFlags, SeekFrom, fadvise, fallocate, seek};

use super::{DATA, random_range, start, tool};
use crate::{
    cli::Desk,
    harness::{
        data::{MIB, assert_same, noise},
        nbd::{Export, terminate},
        process::{Launch, PATIENCE, Process, command},
    },
};

/// A running `blobferry mount` of the desk's home on its folder `mnt`.
struct Mount {
    process: Process,
    point: MountPoint,
}

/// Unmounts when dropped, however the test went.
struct MountPoint(PathBuf);

impl Drop for MountPoint {
    fn drop(&mut self) {
        let _ = command("fusermount3").arg("-uzq").arg(&self.0).status();
    }
}

impl MountPoint {
    fn is_mounted(&self) -> bool {
        fs::read_to_string("/proc/self/mounts").unwrap().contains(self.0.to_str().unwrap())
    }
}

impl Mount {
    fn start(desk: &Desk, flags: &str) -> Self {
        let point = MountPoint(desk.folder.path("mnt"));
        fs::create_dir_all(&point.0).unwrap();
        let mut process = desk.command(&format!("mount --cache cache {flags} @ mnt")).launch();
        process.first_line();
        assert!(point.is_mounted());
        Self { process, point }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.point.0.join(name)
    }

    fn open(&self, name: &str) -> File {
        File::options().read(true).write(true).open(self.path(name)).unwrap()
    }

    fn names(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }

    fn stop(self) {
        terminate(self.process).succeeds();
        assert!(!self.point.is_mounted());
    }
}

#[test]
fn folders_files_and_versions() {
    let (_server, desk, content) = start();
    let mount = Mount::start(&desk, "--state state");
    tool(&desk, "qemu-img compare -f raw -F raw vm.raw mnt/vm.raw").succeeds();
    let old = File::open(mount.path("vm.raw")).unwrap();
    assert_eq!(seek(&old, SeekFrom::Hole(0)), Ok(DATA[0].end as u64));
    assert_eq!(seek(&old, SeekFrom::Data(DATA[0].end as u64)), Ok(DATA[1].start as u64));

    desk.folder.write("other", b"second");
    desk.run("cp other @vm.raw").succeeds();
    assert_same(&desk.read("mnt/vm.raw"), &content, "an open file keeps its version");
    assert_eq!(mount.names(".versions/vm.raw"), ["1", "2"]);
    assert_same(&desk.read("mnt/.versions/vm.raw/1"), &content, "version 1");
    assert_eq!(desk.read("mnt/.versions/vm.raw/2"), b"second");
    let refusal = fs::write(mount.path(".versions/vm.raw/1"), b"x").unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ReadOnlyFilesystem);
    assert_eq!(fs::read(mount.path("missing")).unwrap_err().kind(), ErrorKind::NotFound);

    fs::create_dir(mount.path("a")).unwrap();
    for name in ["a/100% new", "a/gone", "top"] {
        fs::write(mount.path(name), name).unwrap();
    }
    fs::remove_file(mount.path("a/gone")).unwrap();
    assert_eq!(mount.names(""), ["a", "top", "vm.raw"]);
    assert_eq!(mount.names("a"), ["100% new"]);
    assert_eq!(fs::remove_dir(mount.path("a")).unwrap_err().kind(), ErrorKind::DirectoryNotEmpty);
    desk.fails("stat @top", 3, "no such file");
    desk.fails("commit --state state --as @both", 2, "one file");
    desk.run("commit --state state").succeeds();
    desk.expect("a/100%25%20new", b"a/100% new");
    desk.expect("top", b"top");
    fs::remove_file(mount.path("top")).unwrap();
    desk.fails("stat @top", 3, "no such file");

    let second = MountPoint(desk.folder.path("second"));
    fs::create_dir(&second.0).unwrap();
    desk.fails("mount --cache cache --state state @ second", 5, "another mount");
    desk.fails("mount --cache cache --state second/state @ second", 2, "inside the mount point");
    desk.fails("mount --cache second/cache --read-only @ second", 2, "inside the mount point");
    desk.fails("mount --cache cache --read-only @vm.raw second", 2, "not a folder");
    // `old` is still open.
    mount.stop();
}

#[test]
fn random_operations_agree_with_a_plain_file() {
    let (_server, desk, _) = start();
    let mut random = fastrand::Rng::with_seed(6);
    let plain = File::options().read(true).write(true).open(desk.folder.path("vm.raw")).unwrap();
    let mount = Mount::start(&desk, "--state state");
    for round in 0..4 {
        let ours = mount.open("vm.raw");
        for _ in 0..60 {
            let size = plain.metadata().unwrap().size() as usize;
            let range = random_range(&mut random, size + MIB / 2);
            let (offset, length) = (range.start as u64, range.len() as u64);
            let (kind, data) = (random.u8(..16), noise(random.u64(..), range.len()));
            let [found, expected] = [&ours, &plain].map(|file| {
                let mut read = Vec::new();
                match kind {
                    0 => file.set_len(offset.max(6 << 20)).unwrap(),
                    1..4 => fallocate(
                        file,
                        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                        offset,
                        length,
                    )
                    .unwrap(),
                    4..10 => file.write_all_at(&data, offset).unwrap(),
                    _ => {
                        fadvise(file, 0, None, Advice::DontNeed).unwrap();
                        read.resize(range.len(), 0);
                        let length = file.read_at(&mut read, offset).unwrap();
                        read.truncate(length);
                    }
                }
                read
            });
            assert_same(&found, &expected, "a read");
        }
        let expected = desk.read("vm.raw");
        assert_same(&desk.read("mnt/vm.raw"), &expected, "the file");
        if round != 1 {
            desk.run("commit --state state").succeeds();
            desk.expect("vm.raw", &expected);
        }
    }
    mount.stop();
}

#[test]
fn a_synced_write_survives_a_kill() {
    let (_server, desk, mut content) = start();
    let mut mount = Mount::start(&desk, "--state state");
    let file = mount.open("vm.raw");
    file.write_all_at(b"kept", 4094).unwrap();
    content[4094..4098].copy_from_slice(b"kept");
    file.sync_data().unwrap();
    mount.process.kill();
    drop((file, mount));

    let mount = Mount::start(&desk, "--state state --read-only");
    assert_same(&desk.read("mnt/vm.raw"), &content, "after the kill");
    assert_eq!(fs::write(mount.path("x"), b"x").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    tool(&desk, "fusermount3 -uz mnt").succeeds();
    mount.process.wait(PATIENCE).succeeds();
    desk.run("commit --state state --as @clone.raw").succeeds();
    desk.expect("clone.raw", &content);
    desk.run("discard --state state").succeeds();
    assert!(!desk.folder.path("state/files/vm.raw").exists());
}

#[test]
fn a_writer_does_not_put_a_namesake_under_a_reader() {
    let (_server, desk, content) = start();
    let mount = Mount::start(&desk, "--state state");
    let (reader, mut start) = (File::open(mount.path("vm.raw")).unwrap(), [0; 100]);
    desk.folder.write("namesake", &noise(9, content.len()));
    desk.run("rm --purge @vm.raw").succeeds();
    desk.run("cp namesake @vm.raw").succeeds();
    let refusal = File::options().write(true).open(mount.path("vm.raw")).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::StaleNetworkFileHandle);
    reader.read_exact_at(&mut start, 0).unwrap();
    assert_eq!(start, content[..100]);
    drop(reader);
    mount.stop();
}

#[test]
fn a_half_made_state_is_no_file_and_all_descriptors_may_be_used() {
    let (_server, desk, _) = start();
    for (name, data) in [("being-made", ""), ("being-removed", "old")] {
        fs::create_dir_all(desk.folder.path(&format!("state/files/{name}"))).unwrap();
        desk.folder.write(&format!("state/files/{name}/layer-1.data"), data.as_bytes());
        desk.folder.write(&format!("state/files/{name}/state.new"), b"{");
    }
    let mount = Mount::start(&desk, "--state state");
    assert_eq!(mount.names(""), ["vm.raw"]);
    let limits = fs::read_to_string(format!("/proc/{}/limits", mount.process.id())).unwrap();
    let files = limits.lines().find(|line| line.contains("open files")).unwrap();
    let [soft, hard] = [3, 4].map(|column| files.split_whitespace().nth(column));
    assert_eq!(soft, hard);
    fs::write(mount.path("being-removed"), b"new").unwrap();
    desk.run("commit --state state").succeeds();
    desk.expect("being-removed", b"new");
    mount.stop();
}

#[test]
fn qemu_img_keeps_a_sector_that_is_partly_a_hole() {
    let (_server, desk, mut content) = start();
    desk.folder.write("patch", b"0123456789");
    desk.run("write --offset 2000000 patch @vm.raw").succeeds();
    content[2_000_000..][..10].copy_from_slice(b"0123456789");
    let (mount, export) =
        (Mount::start(&desk, "--read-only"), Export::start(&desk, "--read-only --socket s @vm.raw"));
    for source in ["mnt/vm.raw", &export.uri] {
        tool(&desk, &format!("qemu-img convert -f raw -O raw {source} copy")).succeeds();
        assert_same(&desk.read("copy"), &content, source);
    }
    mount.stop();
}
