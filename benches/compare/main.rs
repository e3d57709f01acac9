//! Measures Blobferry beside the stock Globus server and casync, and prints Markdown tables.
//!
//! Servers take turns within a round, so that a busy spell of the machine hits both. Each upload
//! goes to an empty store, and what the first round stores is fetched again and compared.

mod catalog_files;
mod chart;
mod contender;
#[path = "../../tests/e2e/harness/mod.rs"]
mod harness;
mod long_link;
mod network;
mod race;
mod report;
mod scenarios;
mod slow_disk;
mod syncs;
mod usage;

use std::path::PathBuf;

use bytesize::ByteSize;
use clap::{Parser, ValueEnum};

use self::scenarios::{Scenario, Work};

/// Measures Blobferry beside the stock Globus server and casync. Works in $TMPDIR, which has to be
/// on the disk under test, with room for 31 times --size.
#[derive(Parser)]
#[command(bin_name = "scripts/bench")]
struct Options {
    /// What to measure [default: everything]
    scenarios: Vec<Scenario>,
    /// The parts of `speed` to run [default: all]
    #[arg(long, value_delimiter = ',')]
    work: Vec<Work>,
    /// How often each timed transfer is repeated
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The size of the file of random data
    #[arg(long, default_value = "1GiB")]
    size: ByteSize,
    /// What the slow disk writes in a second, and the links of `scale-out` and `overlap` carry
    #[arg(long, default_value = "40MiB")]
    slow_rate: ByteSize,
    /// How long the soak lasts
    #[arg(long, default_value_t = 15)]
    minutes: u64,
    /// How many chunks the catalog grows to
    #[arg(long, default_value_t = 10_000_000)]
    chunks: u64,
    /// How many chunks the store of `catalog-io` holds at first
    #[arg(long, default_value_t = 2_000_000, value_parser = clap::value_parser!(u64).range(1..))]
    stored_chunks: u64,
    /// How many files the larger folder of `many-files` gets
    #[arg(long, default_value_t = 200_000, value_parser = clap::value_parser!(u32).range(10..))]
    files: u32,
    /// The folder of scripts/make-images, which is run if the images are missing
    #[arg(long, default_value = concat!(env!("CARGO_TARGET_TMPDIR"), "/images"))]
    images: PathBuf,
    /// Cargo passes this to every benchmark.
    #[arg(long = "bench", hide = true)]
    _bench: bool,
}

fn main() {
    if let Some(folder) = std::env::var_os("BENCH_CALLER_DIR") {
        std::env::set_current_dir(folder).unwrap();
    }
    let options = Options::parse();
    if let Some(name) = network::isolated_scenario() {
        return Scenario::from_str(&name, false).unwrap().run(&options);
    }
    report::machine();
    let chosen = if options.scenarios.is_empty() { Scenario::value_variants() } else { &options.scenarios };
    chosen.iter().for_each(|scenario| scenario.run(&options));
}
