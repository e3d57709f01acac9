//! What every client command has in common: `--json`, signals and the exit code.

use std::process::ExitCode;

use blobferry_client::{Error, ErrorKind, Result};
use clap::Args;
use tokio::signal::unix::{SignalKind, signal};

use super::report::{self, Report};

/// What a client command does.
pub(crate) trait Action: Args {
    async fn perform(self) -> Result<Report>;

    /// Passes `--json` to a command that prints while it runs, instead of returning a report.
    fn with_json(self, _: bool) -> Self {
        self
    }

    /// Fails the command after its report has been printed, as when a scrub has found damage.
    fn check_report(_: &Report) -> Result<()> {
        Ok(())
    }

    /// What to tell a user who has interrupted it.
    fn interruption_advice(&self) -> Option<&'static str> {
        None
    }

    /// Whether standard output carries a file, and so nothing else.
    fn writes_data(&self) -> bool {
        false
    }
}

/// A command's own arguments, and those that all share.
#[derive(Args)]
pub(crate) struct Invocation<A: Action> {
    #[command(flatten)]
    action: A,
    /// Print the result, or the error, as one JSON value
    #[arg(long)]
    json: bool,
}

impl<A: Action> Invocation<A> {
    pub(super) async fn run(self) -> ExitCode {
        if self.json && self.action.writes_data() {
            let error = Error::new(ErrorKind::Invalid, "--json and the file cannot share standard output");
            return report::fail(&error, false);
        }
        // A signal drops the action, which resets its connections and removes what cannot be resumed.
        let advice = self.action.interruption_advice();
        let code = tokio::select! {
            biased;
            code = wait_for_signal(SignalKind::interrupt()) => code,
            code = wait_for_signal(SignalKind::terminate()) => code,
            outcome = self.action.with_json(self.json).perform() => {
                return report::print(outcome, A::check_report, self.json);
            }
        };
        advice.inspect(|advice| report::note("interrupted", advice));
        // The runtime's shutdown would wait for a write to a full pipe.
        std::process::exit(code)
    }
}

/// Waits for a signal, and gives the exit code by which shells report it.
async fn wait_for_signal(kind: SignalKind) -> i32 {
    match signal(kind) {
        Ok(mut signals) => _ = signals.recv().await,
        Err(_) => std::future::pending().await,
    }
    128 + kind.as_raw_value()
}
