//! A disk that is really slow: ext4 on a loop device, whose writes a control group throttles.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::harness::{
    data::Scratch,
    disk::{PrivateDisk, is_root},
    process::{Launch, command},
    server::{Dsi, Server, Setup},
};

/// The folder of a hierarchy, the file that holds the limit, and what comes before the rate.
const CGROUP_V1: (&str, &str, &str) = ("/sys/fs/cgroup/blkio", "blkio.throttle.write_bps_device", "");
const CGROUP_V2: (&str, &str, &str) = ("/sys/fs/cgroup", "io.max", "wbps=");

/// Has to outlive the servers that it starts.
pub(crate) struct SlowDisk {
    disk: PrivateDisk,
    group: PathBuf,
    _image: Scratch,
}

impl SlowDisk {
    pub(crate) fn new(size: u64, bytes_per_second: u64) -> Self {
        assert!(is_root(), "only root can make the slow disk; use sudo, or name the other scenarios");
        let scratch = Scratch::new();
        let image = scratch.path("image");
        fs::File::create(&image).unwrap().set_len(size).unwrap();
        command("mke2fs").args(["-q", "-t", "ext4"]).arg(&image).run().succeeds();
        let disk = PrivateDisk::mount(&["-o", "loop", image.to_str().unwrap()]);
        let device = command("stat").args(["-c", "%Hd:%Ld"]).arg(disk.outside()).run().succeeds();

        let (hierarchy, limit, key) = if Path::new(CGROUP_V1.0).exists() { CGROUP_V1 } else { CGROUP_V2 };
        let group = Path::new(hierarchy).join(format!("blobferry-bench-{}", std::process::id()));
        fs::create_dir(&group).expect("cannot make a control group");
        let slow = Self { disk, group, _image: scratch };
        fs::write(slow.group.join(limit), format!("{} {key}{bytes_per_second}", device.trim()))
            .expect("cannot throttle the disk; is the io controller enabled?");
        slow
    }

    /// A server that keeps everything on this disk.
    pub(crate) fn start_server(&self, dsi: Dsi) -> Server {
        self.throttle(Setup::new(dsi).folder(self.disk.inside())).start()
    }

    /// Gives a server a new provider on this disk. Its catalog stays where it is.
    pub(crate) fn provide_for(&self, setup: Setup) -> Setup {
        let folder = self.disk.inside().join(format!("packs-{:x}", fastrand::u64(..)));
        self.throttle(setup.flags(&["--provider", folder.to_str().unwrap()]))
    }

    fn throttle(&self, setup: Setup) -> Setup {
        let members = self.group.join("cgroup.procs");
        let join = ["sh", "-c", r#"echo $$ >"$0" && exec "$@""#, members.to_str().unwrap()];
        setup.wrapper(join).wrapper(self.disk.entrance())
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir(&self.group) {
            eprintln!("cannot remove {}: {error}", self.group.display());
        }
    }
}
