//! The question before a command destroys much at once.

use std::io::{self, IsTerminal, Write};

use blobferry_client::{Error, ErrorKind, Result};
use clap::Args;

#[derive(Args)]
pub(super) struct Consent {
    /// Do not ask first; nothing is asked unless standard input is a terminal
    #[arg(short, long)]
    yes: bool,
}

impl Consent {
    pub(super) async fn to(&self, deed: String) -> Result<()> {
        if self.yes || !io::stdin().is_terminal() {
            return Ok(());
        }
        let _ = write!(io::stderr(), "{}? [y/N] ", blobferry_ftp_proto::visible(&deed));
        match tokio::task::spawn_blocking(|| io::stdin().lines().next()).await {
            Ok(Some(Ok(answer))) if ["y", "yes"].contains(&&*answer.trim().to_lowercase()) => Ok(()),
            _ => Err(Error::new(ErrorKind::Other, "nothing was deleted")),
        }
    }
}
