//! `blobferry write`, `clone`, `merge` and `rollback`.

use std::path::PathBuf;

use blobferry_client::{Client, Error, ErrorKind, Position, Progress, Result, Terms, Url};
use clap::Args;
use serde_json::json;

use super::urls::{require_one_server, version_url};
use crate::commands::arguments::{self, bytes};
use crate::commands::{Action, Report, connect_without_data, passphrase, progress};

#[derive(Args)]
pub(crate) struct TermsArgs {
    /// Fail unless N is the destination's latest version; 0 stands for no file
    #[arg(long, value_name = "N")]
    expect: Option<u64>,
    /// One line to keep with the new version
    #[arg(short, long)]
    message: Option<String>,
}

impl TermsArgs {
    pub(crate) fn terms(&self) -> Terms {
        let terms = self.expect.into_iter().fold(Terms::default(), Terms::expect_version);
        self.message.iter().fold(terms, Terms::message)
    }
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct PositionArgs {
    /// Overwrite the destination from this byte on
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    offset: Option<u64>,
    /// Add to the destination's end
    #[arg(long)]
    append: bool,
}

impl PositionArgs {
    fn position(&self) -> Position {
        self.offset.map_or(Position::End, Position::Offset)
    }
}

fn published(url: &Url, version: u64) -> Report {
    Report {
        lines: vec![format!("{url}: version {version}")],
        json: json!({ "url": url.to_string(), "version": version }),
    }
}

#[derive(Args)]
pub(crate) struct Write {
    /// A local file, or - for standard input
    #[arg(value_parser = arguments::local_file())]
    file: PathBuf,
    /// The file to write into; a missing one is created
    #[arg(value_parser = arguments::file)]
    url: Url,
    #[command(flatten)]
    position: PositionArgs,
    #[command(flatten)]
    terms: TermsArgs,
    /// Fail unless standard input holds exactly this many bytes
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    size: Option<u64>,
    /// Do not encrypt the data; the login and the commands stay encrypted
    #[arg(long)]
    clear: bool,
}

impl Action for Write {
    async fn perform(self) -> Result<Report> {
        let is_input = self.file.as_os_str() == "-";
        if self.size.is_some() && !is_input {
            return Err(Error::new(ErrorKind::Invalid, "--size is for standard input"));
        }
        let mut client =
            Client::connect(&self.url, passphrase::discover_options()?.encrypt(!self.clear)).await?;
        let (path, position, terms) = (self.url.path(), self.position.position(), self.terms.terms());
        let progress = Progress::default();
        let writing = async {
            match is_input {
                true => client.write_input(self.size, path, position, &terms, &progress).await,
                false => client.write_file(&self.file, path, position, &terms, &progress).await,
            }
        };
        Ok(published(&self.url, progress::shown(&progress, writing).await?))
    }
}

#[derive(Args)]
struct Ends {
    /// The file to take from
    #[arg(value_name = "SRC")]
    source: Url,
    /// The file that gets a new version, on the same server, or a folder to make it in
    #[arg(value_name = "DST")]
    destination: Url,
    /// Take version N of SRC instead of the latest
    #[arg(long, value_name = "N")]
    at: Option<u64>,
}

impl Ends {
    /// A login, the source's version, and the file to make.
    async fn open(self) -> Result<(Client, Url, Url)> {
        let Self { source, mut destination, at: version } = self;
        require_one_server(&source, &destination)?;
        let mut client = connect_without_data(&source).await?;
        if let Some(name) = source.file_name()
            && (destination.path().ends_with('/') || client.is_dir(destination.path()).await?)
        {
            destination = destination.join(name);
        }
        Ok((client, version_url(&source, version)?, destination))
    }
}

#[derive(Args)]
pub(crate) struct CloneFile {
    #[command(flatten)]
    ends: Ends,
    #[command(flatten)]
    terms: TermsArgs,
}

impl Action for CloneFile {
    async fn perform(self) -> Result<Report> {
        let (mut client, from, to) = self.ends.open().await?;
        Ok(published(&to, client.clone_file(from.path(), to.path(), &self.terms.terms()).await?.version))
    }
}

#[derive(Args)]
pub(crate) struct Merge {
    #[command(flatten)]
    ends: Ends,
    /// The first byte to take of SRC
    #[arg(long, value_name = "BYTES", value_parser = bytes, default_value = "0")]
    start: u64,
    /// How many bytes to take [default: all up to the end]
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    length: Option<u64>,
    #[command(flatten)]
    position: PositionArgs,
    #[command(flatten)]
    terms: TermsArgs,
}

impl Action for Merge {
    async fn perform(self) -> Result<Report> {
        let (mut client, from, to) = self.ends.open().await?;
        let (position, terms) = (self.position.position(), self.terms.terms());
        let made = client.merge(from.path(), self.start, self.length, to.path(), position, &terms).await?;
        Ok(published(&to, made.version))
    }
}

#[derive(Args)]
pub(crate) struct Rollback {
    /// The file
    url: Url,
    /// The version to return to
    #[arg(value_name = "N")]
    number: u64,
    #[command(flatten)]
    terms: TermsArgs,
}

impl Action for Rollback {
    async fn perform(self) -> Result<Report> {
        let mut client = connect_without_data(&self.url).await?;
        Ok(published(
            &self.url,
            client.rollback(self.url.path(), self.number, &self.terms.terms()).await?.version,
        ))
    }
}
