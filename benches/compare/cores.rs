//! How busy the whole machine is. Near 100%, the cores bound a row, and only less work makes it faster.

use std::fs;

use crate::usage::timed;

#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) seconds: f64,
    /// Of all cores, whichever process used them.
    pub(crate) busy_percent: f64,
}

pub(crate) fn during(work: impl FnOnce()) -> Load {
    let [all_before, idle_before] = ticks();
    let seconds = timed(work);
    let [all, idle] = ticks();
    Load { seconds, busy_percent: 100.0 * (1.0 - (idle - idle_before) / (all - all_before).max(1.0)) }
}

/// All ticks since the boot, and those that were idle or spent waiting for a disk.
fn ticks() -> [f64; 2] {
    let stat = fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map(|field| field.parse().unwrap()).collect();
    [ticks.iter().sum(), ticks[3] + ticks[4]]
}
