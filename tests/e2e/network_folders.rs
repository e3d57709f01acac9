//! Folders that two machines share.

use std::{fs, path::PathBuf};

use crate::{
    cli::Desk,
    harness::{
        data::Scratch,
        process::{Launch, Process, command, wait_for},
        server::{Dsi, Server, Setup, announced_port},
    },
    repository::put,
};

/// One machine's mount of a shared folder. As on NFS, its locks on files reach the other mounts, and those
/// on folders do not.
struct Mount {
    path: PathBuf,
    _daemon: Process,
}

impl Mount {
    fn pair(scratch: &Scratch) -> [Self; 2] {
        fs::create_dir(scratch.path("shared")).unwrap();
        fs::write(scratch.path("shared/mounted"), "").unwrap();
        ["first", "second"].map(|name| {
            let path = scratch.path(name);
            fs::create_dir(&path).unwrap();
            let mut bindfs = command("bindfs");
            bindfs.args(["-f", "--multithreaded", "--enable-lock-forwarding"]);
            let daemon = bindfs.arg(scratch.path("shared")).arg(&path).launch();
            wait_for("the mount", || path.join("mounted").exists().then_some(()));
            Self { path, _daemon: daemon }
        })
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = command("umount").arg("--lazy").arg(&self.path).run();
    }
}

#[test]
fn a_second_machine_is_refused_the_data_folder_and_the_posix_root() {
    let scratch = Scratch::new();
    let mounts = Mount::pair(&scratch);
    for (dsi, cause) in [(Dsi::Blob, "choose another --data"), (Dsi::Posix, "in use by another server")] {
        let [first, second] = mounts.each_ref().map(|mount| Setup::new(dsi).folder(&mount.path));
        let mut running = first.start();
        second.command().run().fails_with(cause);
        running.stop();
        announced_port(&mut second.command().launch());
    }
}

#[test]
fn a_second_machine_is_refused_the_state_of_a_mirror() {
    let (scratch, server) = (Scratch::new(), Server::start(Dsi::Blob));
    let (mounts, desk) = (Mount::pair(&scratch), Desk::new(server.url("")));
    put(&desk, "disk", 1, 4096);
    let [mut first, mut second] = [0, 1].map(|index| {
        let state = mounts[index].path.join("state");
        desk.command(&format!("nbd --state {} --cache cache --socket {index}.sock @disk", state.display()))
    });
    let mut running = first.launch();
    running.first_line();
    second.run().fails_with("in use by another mirror");
}
