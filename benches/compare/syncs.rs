//! What a sync costs on this disk, and how many a server makes.

use std::{fs, os::unix::fs::FileExt};

use crate::{
    harness::{
        data::{Scratch, noise},
        raw::Control,
        server::{Dsi, Server, Setup},
    },
    usage::timed,
};

const SYNC_CALLS: &str = "fsync,fdatasync,sync,syncfs,sync_file_range,msync";

/// The seconds for `count` writes of `size` bytes, each followed by `fdatasync`. They go over blocks that were
/// written before, which is the cheapest case: the file system has nothing of its own to sync.
pub(crate) fn time_bare(count: u64, size: u64) -> f64 {
    let (scratch, data) = (Scratch::new(), noise(1, size as usize));
    let file = fs::File::create(scratch.path("log")).unwrap();
    let write = |index: u64| file.write_all_at(&data, index * size).unwrap();
    (0..count).for_each(write);
    rustix::fs::sync();
    timed(|| {
        for index in 0..count {
            write(index);
            file.sync_data().unwrap();
        }
    })
}

/// The sync calls that a new server makes during `work`. Tracing slows the server, so do not time this.
/// Writes to a file that was opened with `O_DSYNC` are not counted.
pub(crate) fn count(work: impl FnOnce(&Server)) -> u64 {
    let scratch = Scratch::new();
    let (log, filter) = (scratch.path("calls"), format!("--trace={SYNC_CALLS}"));
    // With `-D` the server keeps the process id, so killing that ends both.
    let strace = ["strace", "-D", "-f", "-qq", "--signal=none", &filter, "-o", log.to_str().unwrap()];
    let server = Setup::new(Dsi::Blob).wrapper(strace).start();
    // The first login makes the home.
    drop(Control::login(server.port, "alice"));
    // A call that overlaps another takes two lines, of which the second says "resumed".
    let calls =
        || fs::read_to_string(&log).unwrap().lines().filter(|line| !line.contains("resumed>")).count();
    let before = calls();
    work(&server);
    (calls() - before) as u64
}
