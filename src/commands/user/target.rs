//! The arguments that name a server, and a user on it.

use blobferry_client::{Client, Result, Url};
use clap::Args;
use serde_json::json;

use crate::commands::{Report, connect_without_data};

#[derive(Args)]
pub(super) struct Server {
    /// The server
    #[arg(long, env = "BLOBFERRY_URL")]
    pub(super) url: Url,
}

/// One user of one server.
#[derive(Args)]
pub(super) struct Target {
    /// The user's name
    pub(super) name: String,
    #[command(flatten)]
    pub(super) server: Server,
}

impl Target {
    pub(super) async fn connect(&self) -> Result<Client> {
        connect_without_data(&self.server.url).await
    }

    pub(super) fn done(&self) -> Report {
        Report::quiet(json!({ "name": self.name }))
    }
}
