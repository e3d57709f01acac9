//! Markdown on standard output.

use std::{fmt, fs};

use crate::harness::process::{Launch, command};

/// Says what the figures were measured on, and refuses a folder on which syncs cost nothing.
pub(crate) fn machine() {
    let folder = std::env::temp_dir();
    let file_system = command("findmnt").args(["-fno", "FSTYPE", "-T"]).arg(&folder).run().succeeds();
    assert_ne!(
        file_system.trim(),
        "tmpfs",
        "{} is in memory; set TMPDIR to a folder on a disk",
        folder.display()
    );
    let field = |file, name| {
        let text = fs::read_to_string(file).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.split_once(':'));
        value.map_or("unknown".to_owned(), |(_, value)| value.trim().to_owned())
    };
    println!(
        "{} cores of {}, {} of memory, {}, Linux {}, {} build",
        std::thread::available_parallelism().unwrap(),
        field("/proc/cpuinfo", "model name"),
        field("/proc/meminfo", "MemTotal"),
        file_system.trim(),
        fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().trim(),
        if cfg!(debug_assertions) { "DEBUG" } else { "release" },
    );
}

/// Starts a table whose first `labels` columns are text and the rest figures.
pub(crate) fn table(title: &str, labels: usize, columns: &[&str]) {
    println!("\n## {title}\n\n| {} |", columns.join(" | "));
    println!("|{}{}", "---|".repeat(labels), "--:|".repeat(columns.len() - labels));
}

pub(crate) fn row(cells: &[&dyn fmt::Display]) {
    println!("| {} |", cells.iter().map(ToString::to_string).collect::<Vec<_>>().join(" | "));
}

pub(crate) fn mib(bytes: u64) -> String {
    format!("{:.1}", bytes as f64 / f64::from(1 << 20))
}

/// The cell for a target that `measured` should not exceed.
pub(crate) fn at_most(target: f64, measured: f64) -> String {
    target_cell(target, measured <= target)
}

/// The cell for a target that `measured` should reach.
pub(crate) fn at_least(target: f64, measured: f64) -> String {
    target_cell(target, measured >= target)
}

fn target_cell(target: f64, is_met: bool) -> String {
    format!("{}{}", (target * 100.0).round() / 100.0, if is_met { "" } else { ", missed" })
}

/// The results of all rounds. Shown as the median, then the lowest and the highest.
pub(crate) struct Spread(Vec<f64>);

impl Spread {
    pub(crate) fn median(&self) -> f64 {
        self.0[(self.0.len() - 1) / 2].midpoint(self.0[self.0.len() / 2])
    }
}

impl FromIterator<f64> for Spread {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = if self.median() < 20.0 { 2 } else { usize::from(self.median() < 100.0) };
        write!(f, "{:.digits$}", self.median())?;
        match self.0[..] {
            [lowest, .., highest] => write!(f, " ({lowest:.digits$} to {highest:.digits$})"),
            _ => Ok(()),
        }
    }
}
