//! `blobferry restore` and `migrate`, which work on the store of a stopped server.

use std::path::PathBuf;

use blobferry_client::{Error, ErrorKind, Result};
use clap::Args;
use indicatif::HumanBytes;
use serde_json::json;

use super::{
    text::{counted, truncated_lines},
    upkeep::require_none,
};
use crate::{
    commands::{Action, Report, arguments, report},
    serve::StoppedStore,
};

pub(super) fn failure(error: anyhow::Error) -> Error {
    use blobferry_dsi::ErrorKind as Store;
    let kind = match error.downcast_ref().map(blobferry_dsi::Error::kind) {
        Some(Store::Invalid) => ErrorKind::Invalid,
        Some(Store::AlreadyExists) => ErrorKind::AlreadyExists,
        Some(Store::NoSpace) => ErrorKind::NoSpace,
        Some(Store::Conflict) => ErrorKind::Conflict,
        Some(Store::Unsupported) => ErrorKind::Unsupported,
        _ => error.downcast_ref::<std::io::Error>().map_or(ErrorKind::Other, |error| error.kind().into()),
    };
    Error::new(kind, format!("{error:#}"))
}

#[derive(Args)]
pub(crate) struct Restore {
    /// What `blobferry backup` wrote, or - for standard input
    #[arg(value_parser = arguments::local_file())]
    file: PathBuf,
    /// A provider of the backup that is gone for good; repeatable. Give all others by --provider
    #[arg(long, value_name = "NAME")]
    lost: Vec<String>,
    #[command(flatten)]
    store: StoppedStore,
}

impl Action for Restore {
    async fn perform(self) -> Result<Report> {
        let file = if self.file.as_os_str() == "-" { "/dev/stdin".into() } else { self.file };
        let missing = self.store.restore(&file, self.lost).await.map_err(failure)?;
        if missing > 0 {
            let chunks = counted(missing, "chunk");
            report::note(
                "warning",
                &format!("no pack holds {chunks} any more; `blobferry scrub` names the versions"),
            );
        }
        let data = self.store.data.to_string_lossy();
        Ok(Report {
            lines: vec![format!("{data}: catalog restored")],
            json: json!({ "data": data, "missing_chunks": missing }),
        })
    }
}

#[derive(Args)]
pub(crate) struct Migrate {
    #[command(flatten)]
    store: StoppedStore,
}

impl Action for Migrate {
    async fn perform(self) -> Result<Report> {
        let found = self.store.migrate().await.map_err(failure)?;
        let mut lines = truncated_lines("fault", found.faults.iter(), found.fault_count);
        lines.push(format!(
            "verified {}, {}: {}",
            counted(found.chunks, "chunk"),
            HumanBytes(found.bytes),
            counted(found.fault_count, "fault")
        ));
        let json = json!({ "chunks": found.chunks, "bytes": found.bytes, "fault_count": found.fault_count, "faults": found.faults });
        Ok(Report { lines, json })
    }

    fn check_report(report: &Report) -> Result<()> {
        require_none(report, "fault_count", "fault")
    }
}
