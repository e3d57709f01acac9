//! `blobferry commit` and `discard`.

use std::path::{Path, PathBuf};

use blobferry_client::{Error, ErrorKind, Result, Url};
use blobferry_vm_mirror::{Commit, Committed, fuse};
use clap::Args;
use serde_json::json;

use super::{Action, Report, arguments, log, passphrase, report};

pub(super) const EXAMPLES: &str = "Examples:\n  blobferry commit --state vm.state -m 'before the upgrade'\n  \
    blobferry commit --state vm.state --as gsiftp://localhost/~/vm-7.raw";

#[derive(Args)]
pub(crate) struct CommitChanges {
    /// The state folder of a mirror or a mount, running or stopped
    #[arg(long, value_name = "DIR", value_parser = arguments::local_path())]
    state: PathBuf,
    /// Publish to a new clone of the base, which later commits continue
    #[arg(long = "as", value_name = "URL", value_parser = arguments::file)]
    to: Option<Url>,
    /// One line to keep with the new version
    #[arg(short, long)]
    message: Option<String>,
}

impl Action for CommitChanges {
    async fn perform(self) -> Result<Report> {
        log::start()?;
        let files = fuse::states(&self.state)?;
        if self.to.is_some() && files.as_ref().is_some_and(|files| files.len() != 1) {
            let message = format!("--as takes one file: name its state, in {}/files", self.state.display());
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let commit = self.to.into_iter().fold(Commit::default(), Commit::to);
        let commit = self.message.into_iter().fold(commit, Commit::message);
        let publish = async |state: &Path| {
            blobferry_vm_mirror::commit(state, &commit, passphrase::discover_options).await
        };
        let line = |done: &Committed| {
            let remark = if done.is_new { "" } else { " (nothing has changed)" };
            format!("{}: version {}{remark}", done.url, done.version)
        };
        let Some(files) = files else {
            let done = publish(&self.state).await?;
            return Ok(Report { lines: vec![line(&done)], json: json!(done) });
        };
        if files.is_empty() {
            report::note(
                "warning",
                &format!("{} holds no written file; nothing was published", self.state.display()),
            );
        }
        let done = for_each_file(&files, publish).await?;
        Ok(Report { lines: done.iter().map(line).collect(), json: json!(done) })
    }
}

/// Works on every state of a mount: one that fails does not hold back the others.
async fn for_each_file<T>(states: &[PathBuf], work: impl AsyncFn(&Path) -> Result<T>) -> Result<Vec<T>> {
    let (mut done, mut kind, mut failures) = (Vec::new(), None, Vec::new());
    for state in states {
        match work(state).await {
            Ok(outcome) => done.push(outcome),
            Err(error) => {
                kind.get_or_insert(error.kind());
                failures.push(format!("{}: {error}", state.display()));
            }
        }
    }
    let Some(kind) = kind else { return Ok(done) };
    Err(Error::new(
        kind,
        format!("{} ({} of {} files succeeded)", failures.join("; "), done.len(), states.len()),
    ))
}

#[derive(Args)]
pub(crate) struct Discard {
    /// The state folder of a stopped mirror or mount
    #[arg(long, value_name = "DIR", value_parser = arguments::local_path())]
    state: PathBuf,
    /// Go on even if changes are lost, or the server cannot be reached
    #[arg(long)]
    force: bool,
}

impl Action for Discard {
    async fn perform(self) -> Result<Report> {
        log::start()?;
        let discard = async |state: &Path| {
            blobferry_vm_mirror::discard(state, self.force, passphrase::discover_options).await
        };
        match fuse::states(&self.state)? {
            Some(files) => _ = for_each_file(&files, discard).await?,
            None => discard(&self.state).await?,
        }
        Ok(Report::quiet(json!({ "discarded": self.state.to_string_lossy() })))
    }
}
