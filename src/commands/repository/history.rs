//! `blobferry versions`, `watch`, `diff` and `locate`.

use blobferry_client::{Placement, Result, Url, Version};
use clap::Args;
use serde_json::json;

use super::urls::{require_one_server, version_url};
use crate::commands::arguments::bytes;
use crate::commands::stream::{self, Print};
use crate::commands::{Report, connect_without_data, report};

fn line(version: &Version) -> String {
    let Version { version: number, size, time, author, message, .. } = version;
    format!("{number:>5}  {time:.0}  {size:>13}  {author}  {}", message.as_deref().unwrap_or_default())
        .trim_end()
        .into()
}

#[derive(Args)]
pub(crate) struct Versions {
    /// The file
    url: Url,
    /// Only versions with numbers above N
    #[arg(long, value_name = "N", default_value = "0")]
    after: u64,
}

impl Print for Versions {
    async fn print(self, as_json: bool) -> Result<()> {
        let versions = connect_without_data(&self.url).await?.versions(self.url.path(), self.after).await?;
        stream::records(versions, line, as_json).await
    }
}

#[derive(Args)]
pub(crate) struct Watch {
    /// The file
    url: Url,
    /// Begin after version N [default: the latest]
    #[arg(long, value_name = "N")]
    after: Option<u64>,
    /// End after this many versions [default: never]
    #[arg(long, value_name = "N")]
    count: Option<usize>,
}

impl Print for Watch {
    async fn print(self, as_json: bool) -> Result<()> {
        let (mut client, path) = (connect_without_data(&self.url).await?, self.url.path());
        let mut after = match self.after {
            Some(number) => number,
            None => client.status(path).await?.latest.version,
        };
        let mut left = self.count.unwrap_or(usize::MAX);
        while left > 0 {
            for version in client.watch(path, after).await?.iter().take(left) {
                (after, left) = (version.version, left - 1);
                if !report::show(&Report { lines: vec![line(version)], json: json!(version) }, as_json)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

#[derive(Args)]
pub(crate) struct Diff {
    /// The first file
    url: Url,
    /// The second, on the same server [default: the first]
    other: Option<Url>,
    /// The version of the first file [default: the latest]
    #[arg(long, value_name = "N")]
    from: Option<u64>,
    /// The version of the second file [default: the latest]
    #[arg(long, value_name = "N")]
    to: Option<u64>,
}

impl Print for Diff {
    async fn print(self, as_json: bool) -> Result<()> {
        if self.other.is_none() && self.from.is_none() {
            let why = "give a second URL, or --from N to compare two versions of one file";
            return Err(blobferry_client::Error::new(blobferry_client::ErrorKind::Invalid, why));
        }
        let (a, b) = (
            version_url(&self.url, self.from)?,
            version_url(self.other.as_ref().unwrap_or(&self.url), self.to)?,
        );
        require_one_server(&a, &b)?;
        let ranges = connect_without_data(&a).await?.diff(a.path(), b.path()).await?;
        stream::records(ranges, |range| format!("{} {}", range.offset, range.length), as_json).await
    }
}

#[derive(Args)]
pub(crate) struct Locate {
    /// The file
    url: Url,
    /// Version N instead of the latest
    #[arg(long, value_name = "N")]
    at: Option<u64>,
    /// Start at this byte
    #[arg(long, value_name = "BYTES", value_parser = bytes, default_value = "0")]
    offset: u64,
    /// Only this many bytes
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    length: Option<u64>,
}

impl Print for Locate {
    async fn print(self, as_json: bool) -> Result<()> {
        let url = version_url(&self.url, self.at)?;
        let parts = connect_without_data(&url).await?.locate(url.path(), self.offset, self.length).await?;
        let line = |part: &Placement| format!("{} {} {}", part.offset, part.length, part.providers.join(","));
        stream::records(parts, line, as_json).await
    }
}
