//! `blobferry cp`.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Instant;

use blobferry_client::{
    Compare, Copier, Error, ErrorKind, Options, Pair, Place, Progress, Result, Summary, Url,
};
use clap::builder::{OsStringValueParser, RangedU64ValueParser, TypedValueParser};
use clap::{Args, ValueEnum, value_parser};
use indicatif::HumanBytes;
use serde_json::json;

use super::arguments::bytes;
use super::report::{self, Report};
use super::repository::TermsArgs;
use super::{Action, progress};

pub(super) const EXAMPLES: &str = "\
Examples:
  blobferry cp debian.raw gsiftp://localhost/~/                Upload into your home
  blobferry cp -p 8 gsiftp://localhost/~/debian.raw .          Download on 8 streams
  blobferry cp --at 2 gsiftp://localhost/~/debian.raw old.raw  Download version 2
  blobferry cp -r --sync images gsiftp://localhost/public/     Upload a folder's changed files
  blobferry cp --verify gsiftp://old/a.raw gsiftp://new/~/     Copy from server to server
  tar c logs | blobferry cp - gsiftp://localhost/~/logs.tar    Upload standard input";

#[derive(Args)]
pub(crate) struct Copy {
    /// A local path, a gsiftp:// URL, or - for standard input
    #[arg(value_name = "SRC", required_unless_present = "pairs", value_parser = OsStringValueParser::new().try_map(Place::parse))]
    source: Option<Place>,
    /// The same, or - for standard output. If it is a folder, the copy goes into it
    #[arg(value_name = "DST", required_unless_present = "pairs", value_parser = OsStringValueParser::new().try_map(Place::parse))]
    destination: Option<Place>,
    /// Copy the pairs in FILE or -, which has SRC DST [OFFSET,LENGTH] on each line
    #[arg(short = 'f', long, value_name = "FILE", conflicts_with_all = ["source", "at", "expect"])]
    pairs: Option<PathBuf>,
    /// Copy a folder with all that it holds
    #[arg(short, long, conflicts_with = "expect")]
    recursive: bool,
    /// Parallel streams [default: by size and distance up, 1 down]. For a plain download on several over TCP, the server connects to this host
    #[arg(short = 'p', long, value_parser = RangedU64ValueParser::<usize>::from(1..=Options::MAX_STREAMS as u64))]
    streams: Option<usize>,
    /// Files to copy at a time [default: 4]
    #[arg(short = 'j', long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::from(1..=Copier::MAX_CONCURRENCY as u64))]
    concurrency: Option<usize>,
    /// Copy version N instead of the latest
    #[arg(long, value_name = "N", conflicts_with = "recursive", value_parser = value_parser!(u64).range(1..))]
    at: Option<u64>,
    /// Start at this byte. A download holds just the range; a file on a server is overwritten there
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    offset: Option<u64>,
    /// Copy only this many bytes
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    length: Option<u64>,
    /// Fail unless standard input holds exactly this many bytes
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    size: Option<u64>,
    #[command(flatten)]
    terms: TermsArgs,
    /// Upload only what this file or version on the same server lacks, too
    #[arg(long, value_name = "URL", conflicts_with_all = ["no_delta", "offset", "length"])]
    base: Option<Url>,
    /// Move all bytes as they are, instead of the compressed chunks that the other end lacks
    #[arg(long)]
    no_delta: bool,
    /// Skip files that are unchanged
    #[arg(long, value_name = "BY", num_args = 0..=1, require_equals = true, default_missing_value = "time")]
    sync: Option<SyncBy>,
    /// Compare the SHA-256 of both ends after each file
    #[arg(long)]
    verify: bool,
    /// How often in a row to retry after a failed connection [default: 5]
    #[arg(long, value_name = "N")]
    retries: Option<u32>,
    /// Neither continue an earlier run, nor leave anything for a later one
    #[arg(long)]
    no_resume: bool,
    /// The most bytes per second to move, such as 10MiB. A copy between servers then passes through this host
    #[arg(long, value_name = "BYTES", value_parser = rate)]
    limit_rate: Option<NonZeroU64>,
    /// Spread the data over the server's data nodes; they connect to this host for a download
    #[arg(long, conflicts_with = "base")]
    stripe: bool,
    /// Move the data over QUIC, which needs one UDP port and bears packet loss; falls back to TCP
    #[arg(long, conflicts_with = "stripe")]
    quic: bool,
    /// Do not encrypt the data; the login and the commands stay encrypted
    #[arg(long)]
    clear: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum SyncBy {
    /// Neither file was touched since a sync found them equal; else as by checksum
    Time,
    /// The same length and SHA-256
    Checksum,
}

fn rate(text: &str) -> Result<NonZeroU64, String> {
    NonZeroU64::new(bytes(text)?).ok_or_else(|| "the rate must be above zero".into())
}

impl Action for Copy {
    fn interruption_advice(&self) -> Option<&'static str> {
        let is_piped = [&self.source, &self.destination].contains(&&Some(Place::Stdio)) || self.writes_data();
        (!self.no_resume && !is_piped).then_some("run the same command again to resume")
    }

    fn writes_data(&self) -> bool {
        self.destination.as_ref().is_some_and(Place::is_standard_output)
    }

    async fn perform(self) -> Result<Report> {
        // Before the progress bar, since it may ask for a passphrase.
        let copier = self.copier()?;
        let (start, progress) = (Instant::now(), Progress::default());
        let (summary, destination) = progress::shown(&progress, self.copy(&copier, &progress)).await?;
        let seconds = start.elapsed().as_secs_f64();
        let Summary { files, bytes, resumed, unchanged, skipped, version, .. } = summary;
        for path in &skipped {
            report::note("warning", &format!("skipped {path}: it is a link to a folder, or no regular file"));
        }
        let (noun, rate) = (
            if files == 1 { "file" } else { "files" },
            HumanBytes(((bytes - resumed) as f64 / seconds) as u64),
        );
        let mut line = destination.as_ref().map_or_else(String::new, |place| format!("{place}: "));
        line += &format!("{files} {noun}, {} in {seconds:.1} s ({rate}/s)", HumanBytes(bytes));
        let transferred = progress.transferred();
        if transferred < (bytes - resumed) / 100 * 99 {
            line += &format!(", {} transferred", HumanBytes(transferred));
        }
        if resumed > 0 {
            line += &format!(", resumed after {}", HumanBytes(resumed));
        }
        if unchanged > 0 {
            line += &format!(", {unchanged} unchanged");
        }
        if let Some(version) = version {
            line += &format!(", version {version}");
        }
        Ok(Report {
            lines: if self.writes_data() { Vec::new() } else { vec![line] },
            json: json!({
                "destination": destination, "files": files, "bytes": bytes, "resumed": resumed,
                "unchanged": unchanged, "seconds": seconds, "skipped": skipped, "transferred": transferred,
                "version": version,
            }),
        })
    }
}

impl Copy {
    fn copier(&self) -> Result<Copier> {
        let mut options = super::passphrase::discover_options()?.encrypt(!self.clear).stripe(self.stripe);
        options = options.quic(self.quic).on_notice(|text| report::note("warning", text));
        options = self.streams.into_iter().fold(options, Options::streams);
        options = self.limit_rate.into_iter().fold(options, Options::limit_rate);
        let mut copier =
            Copier::new(options).recursive(self.recursive).verify(self.verify).terms(self.terms.terms());
        copier = self.base.clone().into_iter().fold(copier.delta(!self.no_delta), Copier::base);
        copier = self.concurrency.into_iter().fold(copier, Copier::concurrency);
        copier = self.retries.into_iter().fold(copier, Copier::retries);
        copier = self.size.into_iter().fold(copier, Copier::input_size);
        let records =
            own_folder("XDG_STATE_HOME", ".local/state", "blobferry/resume").filter(|_| !self.no_resume);
        copier = records.into_iter().fold(copier, Copier::state_folder);
        copier = own_folder("XDG_CACHE_HOME", ".cache", "blobferry-sync")
            .into_iter()
            .fold(copier, Copier::sync_cache);
        if self.offset.or(self.length).is_some() {
            copier = copier.range(self.offset.unwrap_or(0), self.length);
        }
        Ok(match self.sync {
            Some(SyncBy::Time) => copier.sync(Compare::Time),
            Some(SyncBy::Checksum) => copier.sync(Compare::Checksum),
            None => copier,
        })
    }

    /// Also returns where a single pair went.
    async fn copy(&self, copier: &Copier, progress: &Progress) -> Result<(Summary, Option<String>)> {
        let (Some(from), Some(to)) = (self.source.clone(), self.destination.clone()) else {
            let list = self.pairs.clone().unwrap_or_default();
            return Ok((copier.copy_list(&list, progress).await?, None));
        };
        let pair = copier.resolve(Pair::new(from, to)).await?;
        let destination = pair.to.to_string();
        let summary = match self.at {
            Some(number) => copy_version(copier, pair, number, progress).await?,
            None => copier.copy(&[pair], progress).await?,
        };
        Ok((summary, Some(destination)))
    }
}

async fn copy_version(copier: &Copier, pair: Pair, number: u64, progress: &Progress) -> Result<Summary> {
    let Place::Remote(file) = pair.from else {
        return Err(Error::new(
            ErrorKind::Invalid,
            "--at chooses a version on a server; an upload makes a new one",
        ));
    };
    let version = file.version(number)?;
    let copied = copier.copy(&[Pair::new(Place::Remote(version.clone()), pair.to)], progress).await;
    copied.map_err(|error| match error.kind() {
        kind @ ErrorKind::NotFound if error.to_string().starts_with(version.path()) => {
            let versions = version.to_string().trim_end_matches(&number.to_string()).to_owned();
            Error::new(kind, format!("{file} has no version {number}; see `blobferry ls {versions}`"))
        }
        _ => error,
    })
}

/// Our folder `name` below an XDG base directory. A home that does not exist is not made.
fn own_folder(variable: &str, default: &str, name: &str) -> Option<PathBuf> {
    let path = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let in_home = || path("HOME").filter(|home| home.is_dir()).map(|home| home.join(default));
    Some(path(variable).or_else(in_home)?.join(name))
}
