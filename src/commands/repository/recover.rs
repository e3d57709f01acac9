//! `blobferry recover`.

use std::cell::Cell;

use blobferry_blob_backend::RecoverOptions;
use blobferry_client::{Error, ErrorKind, Result, VersionName};
use clap::Args;
use indicatif::HumanBytes;
use serde_json::json;

use super::{offline::failure, text::version_lines};
use crate::{
    commands::{Action, Report, progress, report},
    serve::StoppedStore,
};

#[derive(Args)]
pub(crate) struct Recover {
    #[command(flatten)]
    store: StoppedStore,
    /// Check the journal and say how far it goes, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// If a part of the journal cannot be read, give up all that follows it
    #[arg(long)]
    accept_loss: bool,
    /// A provider that is gone for good, with the data that only it had; repeatable
    #[arg(long, value_name = "NAME")]
    lost: Vec<String>,
}

impl Action for Recover {
    async fn perform(self) -> Result<Report> {
        let mut options = RecoverOptions::default();
        (options.dry_run, options.accept_loss) = (self.dry_run, self.accept_loss);
        options.progress = Some(Box::new(progress_display()));
        let found = self.store.recover(options, self.lost).await.map_err(failure)?;

        let data = self.store.data.to_string_lossy();
        let time = jiff::Timestamp::try_from(found.time).unwrap_or_default();
        let mut lines = vec![format!(
            "{data}: {} up to {time:.0}",
            if self.dry_run { "can be recovered" } else { "recovered" }
        )];
        lines.extend(found.gap.iter().map(|gap| format!("later commits cannot be read: {gap}")));
        lines
            .extend(found.providers_left_out.iter().map(|location| format!("provider left out: {location}")));
        if self.dry_run && !found.providers_left_out.is_empty() {
            lines.push(
                "a recovery stops if only such a provider has some data, unless it is given as --lost"
                    .to_owned(),
            );
        }
        // A dry run does not look at the packs.
        let counted = |count: u64| (!self.dry_run).then_some(count);
        let name = |(path, version)| {
            let mut name = VersionName::default();
            (name.path, name.version) = (path, version);
            name
        };
        let damaged: Vec<_> = found.damaged.named.into_iter().map(name).collect();
        lines.extend(version_lines("damaged", &damaged, found.damaged.count));
        let json = json!({
            "data": data, "dry_run": self.dry_run, "time": time.to_string(), "gap": found.gap,
            "providers_left_out": found.providers_left_out, "missing_chunks": counted(found.missing_chunks),
            "damaged_count": counted(found.damaged.count), "damaged": damaged,
        });
        Ok(Report { lines, json })
    }

    fn check_report(report: &Report) -> Result<()> {
        if report.json["dry_run"] == true && !report.json["gap"].is_null() {
            return Err(Error::new(
                ErrorKind::Other,
                "the journal has a gap, so a recovery needs --accept-loss",
            ));
        }
        Ok(())
    }

    fn interruption_advice(&self) -> Option<&'static str> {
        (!self.dry_run).then_some("nothing is lost; run the command again")
    }
}

/// A bar on a terminal, and elsewhere a line for each tenth.
fn progress_display() -> impl Fn(u64, u64) + Send {
    let (bar, shown_tenth) = (progress::bar(), Cell::new(None));
    move |done, total| {
        bar.set_length(total);
        bar.set_position(done);
        let tenth = Some(done.saturating_mul(10) / total.max(1));
        if bar.is_hidden() && shown_tenth.replace(tenth) != tenth {
            report::note("reading the journal", &format!("{} of {}", HumanBytes(done), HumanBytes(total)));
        }
    }
}
