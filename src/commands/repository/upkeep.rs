//! `blobferry gc`, `scrub`, `usage` and `backup`.

use std::io::IsTerminal;

use blobferry_client::{Client, Error, ErrorKind, Place, Progress, Result, Url};
use clap::Args;
use clap::builder::TypedValueParser;
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::text::{counted, truncated_lines, version_lines};
use super::urls::require_no_path;
use crate::commands::report::{ALL_READABLE, OUT_OF_REACH};
use crate::commands::{Action, Report, arguments, connect_without_data, passphrase, progress};

/// Fails if the report's `field` counts anything.
pub(super) fn require_none(report: &Report, field: &str, noun: &str) -> Result<()> {
    match report.json[field].as_u64() {
        Some(count @ 1..) => {
            Err(Error::new(ErrorKind::Damaged, format!("the store has {}", counted(count, noun))))
        }
        _ => Ok(()),
    }
}

#[derive(Args)]
pub(crate) struct Gc {
    /// Also remove the packs that the catalog does not know. They may hold files that it has lost
    #[arg(long)]
    remove_unknown: bool,
    /// The server
    url: Url,
}

impl Action for Gc {
    async fn perform(self) -> Result<Report> {
        let mut client = connect_without_data(&self.url).await?;
        require_no_path(&mut client, &self.url).await?;
        let done =
            if self.remove_unknown { client.remove_unknown().await? } else { client.collect().await? };
        let mut lines = vec![
            format!(
                "expired {} and {}",
                counted(done.versions_expired, "version"),
                counted(done.files_purged, "deleted file")
            ),
            format!(
                "removed {} of {}, and wrote {} again",
                counted(done.packs_removed, "pack"),
                HumanBytes(done.bytes_removed),
                HumanBytes(done.bytes_moved)
            ),
        ];
        if done.unknown_packs > 0 {
            lines.push(format!(
                "kept {} of {} that the catalog does not know; if no file is missing, `gc --remove-unknown` frees that",
                counted(done.unknown_packs, "pack"),
                HumanBytes(done.unknown_bytes)
            ));
        }
        Ok(Report { lines, json: json!(done) })
    }

    fn check_report(report: &Report) -> Result<()> {
        require_none(report, "unreadable", "unreadable or unremovable part")
    }
}

#[derive(Args)]
pub(crate) struct Scrub {
    /// The server
    url: Url,
}

impl Action for Scrub {
    async fn perform(self) -> Result<Report> {
        let mut client = connect_without_data(&self.url).await?;
        require_no_path(&mut client, &self.url).await?;
        let found = client.scrub().await?;
        let mut lines = truncated_lines("fault", found.faults.iter(), found.fault_count);
        let label = if found.unreachable_chunks > 0 { "unreadable" } else { "damaged" };
        lines.extend(version_lines(label, &found.damaged, found.damaged_count));
        let (chunks, faults) = (counted(found.chunks, "chunk"), counted(found.fault_count, "fault"));
        lines.push(format!("checked {chunks}, {}: {faults}", HumanBytes(found.bytes)));
        Ok(Report { lines, json: json!(found) })
    }

    fn check_report(report: &Report) -> Result<()> {
        let finding = match ["unreachable_chunks", "damaged_count"].map(|field| report.json[field].as_u64()) {
            [Some(1..), _] => OUT_OF_REACH,
            [_, Some(0)] => ALL_READABLE,
            _ => "",
        };
        require_none(report, "fault_count", "fault")
            .map_err(|error| Error::new(error.kind(), format!("{error}{finding}")))
    }
}

#[derive(Args)]
pub(crate) struct Usage {
    /// A file, or a folder for all below it
    url: Url,
}

impl Action for Usage {
    async fn perform(self) -> Result<Report> {
        let usage = connect_without_data(&self.url).await?.usage(self.url.path()).await?;
        let mut json = json!(usage);
        let mut lines = vec![
            format!("files     {}", usage.files),
            format!("versions  {}", usage.versions),
            format!("logical   {}", HumanBytes(usage.logical_bytes)),
            format!("charged   {}", HumanBytes(usage.charged_bytes)),
        ];
        if let Some(store) = usage.store {
            let saved = store.logical_bytes.saturating_sub(store.stored_bytes);
            json["store"]["saved_bytes"] = saved.into();
            lines.extend([
                "The whole store:".to_owned(),
                format!("logical   {}", HumanBytes(store.logical_bytes)),
                format!("live      {}", HumanBytes(store.live_bytes)),
                format!("stored    {} in {}", HumanBytes(store.stored_bytes), counted(store.packs, "pack")),
                format!(
                    "saved     {} ({:.1}%)",
                    HumanBytes(saved),
                    100.0 * saved as f64 / store.logical_bytes.max(1) as f64
                ),
            ]);
        }
        Ok(Report { lines, json })
    }
}

#[derive(Args)]
pub(crate) struct Backup {
    /// The server
    url: Url,
    /// The file to write, or - for standard output. It holds names and accounts, but no file's content
    #[arg(value_parser = arguments::local_file().try_map(Place::parse))]
    file: Place,
}

impl Action for Backup {
    fn writes_data(&self) -> bool {
        self.file.is_standard_output()
    }

    async fn perform(self) -> Result<Report> {
        if self.writes_data() && std::io::stdout().is_terminal() {
            return Err(Error::new(
                ErrorKind::Invalid,
                "a backup is not for a terminal; redirect it, or name a file",
            ));
        }
        let mut client = Client::connect(&self.url, passphrase::discover_options()?).await?;
        require_no_path(&mut client, &self.url).await?;
        let progress = Progress::default();
        let bytes = progress::shown(&progress, client.backup_to(&self.file, &progress)).await?;
        if self.writes_data() {
            return Ok(Report::quiet(Value::Null));
        }
        let file = self.file.to_string();
        Ok(Report {
            lines: vec![format!("{file}: {}", HumanBytes(bytes))],
            json: json!({ "file": file, "bytes": bytes }),
        })
    }
}
