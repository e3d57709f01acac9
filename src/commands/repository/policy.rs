//! `blobferry policy`.

use std::num::NonZeroU64;
use std::time::Duration;

use blobferry_client::{Policy, Result, Url};
use clap::Args;
use indicatif::HumanBytes;
use jiff::SignedDuration;
use serde_json::json;

use crate::commands::arguments::bytes;
use crate::commands::consent::Consent;
use crate::commands::{Action, Report, connect_without_data};
use crate::units::Age;

#[derive(Args)]
pub(crate) struct SetPolicy {
    /// A file, or a folder for all below it
    url: Url,
    /// The length that new chunks aim at: a multiple of 4KiB, up to 1MiB
    #[arg(long, value_name = "BYTES", value_parser = bytes)]
    chunk_size: Option<u64>,
    /// Keep the newest N versions, and delete older ones
    #[arg(long, value_name = "N")]
    keep_last: Option<NonZeroU64>,
    /// Keep a version this long after the next was published, such as 30d
    #[arg(long, value_name = "TIME", value_parser = milliseconds)]
    keep_for: Option<u64>,
    /// Keep at least this many copies, where that is more than the repository's count
    #[arg(long, value_name = "N")]
    replicas: Option<std::num::NonZeroU8>,
    /// Forget what is set here, before the other options apply
    #[arg(long)]
    reset: bool,
    #[command(flatten)]
    consent: Consent,
}

fn milliseconds(text: &str) -> Result<u64, String> {
    let Age(time) = text.parse()?;
    let whole = u64::try_from(time.as_millis()).ok().filter(|millis| Duration::from_millis(*millis) == time);
    whole.ok_or_else(|| format!("{text:?} is not a whole number of milliseconds"))
}

impl Action for SetPolicy {
    async fn perform(self) -> Result<Report> {
        let (mut client, path) = (connect_without_data(&self.url).await?, self.url.path());
        let mut found = client.policy(path).await?;
        let mut own = if self.reset { Policy::default() } else { found.own.clone() };
        own.chunk_size = self.chunk_size.or(own.chunk_size);
        own.replicas = self.replicas.or(own.replicas);
        own.keep_last = self.keep_last.or(own.keep_last);
        own.keep_for_ms = self.keep_for.or(own.keep_for_ms);
        if own != found.own {
            if self.keep_last.is_some() || self.keep_for.is_some() {
                self.consent.to(format!("Let this rule delete old versions at {}", self.url)).await?;
            } else if (own.keep_last, own.keep_for_ms) != (found.own.keep_last, found.own.keep_for_ms) {
                let deed = format!("Let any rule of the folders above delete old versions at {}", self.url);
                self.consent.to(deed).await?;
            }
            client.set_policy(path, &own).await?;
            found = client.policy(path).await?;
        }
        let rows = ["chunk-size", "keep-last", "keep-for", "replicas"]
            .into_iter()
            .zip(values(&found.own))
            .zip(values(&found.in_force));
        let lines = rows.map(|((name, own), in_force)| match (own, in_force) {
            (Some(value), _) => format!("{name:<12}{value}"),
            (None, Some(value)) => format!("{name:<12}{value} (inherited)"),
            (None, None) => format!("{name:<12}-"),
        });
        Ok(Report { lines: lines.collect(), json: json!(found) })
    }
}

fn values(policy: &Policy) -> [Option<String>; 4] {
    let time =
        |millis| SignedDuration::try_from(Duration::from_millis(millis)).unwrap_or(SignedDuration::MAX);
    [
        policy.chunk_size.map(|size| HumanBytes(size).to_string()),
        policy.keep_last.map(|count| count.to_string()),
        policy.keep_for_ms.map(|millis| format!("{:#}", time(millis))),
        policy.replicas.map(|count| count.to_string()),
    ]
}
