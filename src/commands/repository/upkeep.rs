//! `blobferry gc`, `scrub`, `usage` and `backup`.

use std::path::PathBuf;

use blobferry_client::{Client, Error, ErrorKind, Progress, Result, Url};
use clap::Args;
use indicatif::HumanBytes;
use serde_json::json;

use super::{counted, name_lines};
use crate::commands::{Action, Report, connect_without_data, passphrase, progress};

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

    fn verdict(report: &Report) -> Result<()> {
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
        let found = connect_without_data(&self.url).await?.scrub().await?;
        let mut lines: Vec<_> = found.faults.iter().map(|fault| format!("fault: {fault}")).collect();
        lines.extend(name_lines("damaged", &found.damaged, found.damaged_count));
        let (chunks, faults) = (counted(found.chunks, "chunk"), counted(found.fault_count, "fault"));
        lines.push(format!("checked {chunks}, {}: {faults}", HumanBytes(found.bytes)));
        Ok(Report { lines, json: json!(found) })
    }

    fn verdict(report: &Report) -> Result<()> {
        require_none(report, "fault_count", "fault")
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
    /// The file to write. It holds names and accounts, but no file's content
    file: PathBuf,
}

impl Action for Backup {
    async fn perform(self) -> Result<Report> {
        let mut client = Client::connect(&self.url, passphrase::discover_options()?).await?;
        let progress = Progress::default();
        let bytes = progress::shown(&progress, client.backup(&self.file, &progress)).await?;
        let file = self.file.to_string_lossy();
        Ok(Report {
            lines: vec![format!("{file}: {}", HumanBytes(bytes))],
            json: json!({ "file": file, "bytes": bytes }),
        })
    }
}
