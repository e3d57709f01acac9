//! The time, CPU, memory and disk traffic that a server spends, with the processes that it forks.

use std::{
    fs,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use crate::harness::process::{Process, wait_for};

/// The unit of the times in `/proc/PID/stat`.
const TICKS_PER_SECOND: f64 = 100.0;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) seconds: f64,
    pub(crate) cpu_seconds: f64,
    /// The kernel's high-water marks of resident memory, summed over the processes.
    pub(crate) peak_bytes: u64,
}

/// The seconds that `work` takes.
pub(crate) fn timed(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// What the process `server` spends while `work` runs.
pub(crate) fn measure(server: u32, work: impl FnOnce()) -> Usage {
    // A child's CPU time is added to its parent's when it ends.
    let settled_cpu = || {
        wait_for("the server's sessions to end", || children(server).is_empty().then_some(()));
        cpu_seconds(server)
    };
    let cpu_before = settled_cpu();
    // Resets the high-water mark.
    fs::write(format!("/proc/{server}/clear_refs"), "5").unwrap();
    thread::scope(|scope| {
        let (working, done) = mpsc::channel::<()>();
        let sampler = scope.spawn(move || {
            let mut peak = 0;
            while done.recv_timeout(SAMPLE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                peak = peak_bytes(server).max(peak);
            }
            peak_bytes(server).max(peak)
        });
        let seconds = timed(work);
        drop(working);
        Usage { seconds, peak_bytes: sampler.join().unwrap(), cpu_seconds: settled_cpu() - cpu_before }
    })
}

/// The seconds and the peak memory of a command, which must succeed.
pub(crate) fn to_its_end(mut process: Process) -> (f64, u64) {
    let mut peak = 0;
    let seconds = timed(|| {
        while process.is_running() {
            peak = peak_bytes(process.id()).max(peak);
            thread::sleep(SAMPLE_INTERVAL);
        }
    });
    process.wait(SAMPLE_INTERVAL).succeeds();
    (seconds, peak)
}

/// The bytes that `process` has had read from a disk so far.
pub(crate) fn bytes_read(process: u32) -> u64 {
    io_counter(process, "read_bytes: ")
}

/// The bytes that `process` has written to a disk so far, or left in the page cache to be written.
pub(crate) fn bytes_written(process: u32) -> u64 {
    io_counter(process, "write_bytes: ")
}

fn io_counter(process: u32, label: &str) -> u64 {
    let counters = fs::read_to_string(format!("/proc/{process}/io")).unwrap();
    counters.lines().find_map(|line| line.strip_prefix(label)).unwrap().parse().unwrap()
}

/// The fields of `/proc/PID/stat` that follow the name, from the state on.
fn stat_fields(process: u32) -> Option<Vec<String>> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    Some(stat.rsplit_once(") ")?.1.split(' ').map(str::to_owned).collect())
}

fn children(parent: u32) -> Vec<u32> {
    let all =
        fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    all.filter(|process| stat_fields(*process).is_some_and(|fields| fields[1].parse() == Ok(parent)))
        .collect()
}

fn cpu_seconds(process: u32) -> f64 {
    let own_and_children = &stat_fields(process).expect("the server is gone")[11..15];
    own_and_children.iter().map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
}

fn peak_bytes(process: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let mark = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    let own = mark.map_or(0, |kib| kib.trim().parse::<u64>().unwrap() << 10);
    own + children(process).into_iter().map(peak_bytes).sum::<u64>()
}
