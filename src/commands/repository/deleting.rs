//! `blobferry prune` and `revert`.

use std::time::SystemTime;

use blobferry_client::{Result, Time, Url};
use clap::Args;
use serde_json::json;

use super::text::{counted, version_lines};
use crate::commands::consent::Consent;
use crate::commands::{Action, Report, connect_without_data};
use crate::units::Age;

#[derive(Args)]
pub(crate) struct Prune {
    /// The file
    url: Url,
    /// Delete the versions with numbers below N; the latest always stays
    #[arg(long, value_name = "N")]
    before: u64,
    #[command(flatten)]
    consent: Consent,
}

impl Action for Prune {
    async fn perform(self) -> Result<Report> {
        self.consent
            .to(format!("Delete the versions of {} before {} for good", self.url, self.before))
            .await?;
        let removed = connect_without_data(&self.url).await?.prune(self.url.path(), self.before).await?;
        Ok(Report {
            lines: vec![format!("{}: deleted {}", self.url, counted(removed, "version"))],
            json: json!({ "url": self.url.to_string(), "removed": removed }),
        })
    }
}

#[derive(Args)]
pub(crate) struct Revert {
    /// The server; its path must be /, since all files are searched
    #[arg(value_parser = whole_server)]
    url: Url,
    /// Whose versions to delete
    #[arg(long)]
    user: String,
    /// A time such as 2030-01-31T12:00:00Z, or an age such as 2h or 3d
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: SystemTime,
    /// Only name the versions
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    consent: Consent,
}

/// A path would look like a bound on what is deleted.
fn whole_server(text: &str) -> Result<Url, String> {
    let url = text.parse::<Url>().map_err(|error| error.to_string())?;
    if url.path() == "/" {
        Ok(url)
    } else {
        Err("revert acts on the whole server; leave the path out".into())
    }
}

fn moment(text: &str) -> Result<SystemTime, String> {
    let ago = || SystemTime::now().checked_sub(text.parse::<Age>().ok()?.0);
    let moment = text.parse().ok().map(|Time(time)| time).or_else(ago);
    moment
        .ok_or_else(|| "give a time with its zone, such as 2030-01-31T12:00:00Z, or an age such as 2h".into())
}

impl Action for Revert {
    async fn perform(self) -> Result<Report> {
        if !self.dry_run {
            self.consent
                .to(format!("Delete all that {} wrote since {} for good", self.user, Time(self.since)))
                .await?;
        }
        let found =
            connect_without_data(&self.url).await?.revert(&self.user, self.since, self.dry_run).await?;
        let verb = if self.dry_run { "would delete" } else { "deleted" };
        let mut lines = version_lines(verb, &found.versions, found.count);
        lines.push(format!("{verb} {} since {}", counted(found.count, "version"), Time(self.since)));
        let mut json = json!(found);
        json["dry_run"] = self.dry_run.into();
        Ok(Report { lines, json })
    }
}
