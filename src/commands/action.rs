//! What every client command has in common: `--json`, signals and the exit code.

use std::process::ExitCode;

use blobferry_client::{Error, ErrorKind, Result};
use clap::Args;
use tokio::signal::unix::{SignalKind, signal};

use super::report::{self, Report};

/// What a client command does.
pub(crate) trait Action: Args {
    async fn perform(self) -> Result<Report>;

    /// Tells a command that prints as it goes which form is wanted.
    fn printing_json(self, _: bool) -> Self {
        self
    }

    /// A failure that the report, which is printed all the same, describes.
    fn verdict(_: &Report) -> Result<()> {
        Ok(())
    }

    /// What to tell a user who has interrupted it.
    fn after_interruption(&self) -> Option<&'static str> {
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
        let advice = self.action.after_interruption();
        let code = tokio::select! {
            biased;
            code = signalled(SignalKind::interrupt()) => code,
            code = signalled(SignalKind::terminate()) => code,
            outcome = self.action.printing_json(self.json).perform() => {
                return report::print(outcome, A::verdict, self.json);
            }
        };
        advice.inspect(|advice| report::note("interrupted", advice));
        // The runtime's shutdown would wait for a write to a full pipe.
        std::process::exit(code)
    }
}

/// Waits for a signal, and gives the exit code by which shells report it.
async fn signalled(kind: SignalKind) -> i32 {
    match signal(kind) {
        Ok(mut signals) => _ = signals.recv().await,
        Err(_) => std::future::pending().await,
    }
    128 + kind.as_raw_value()
}
