//! `blobferry provider`.

use blobferry_client::{Error, ErrorKind, Result, Url};
use clap::Args;
use indicatif::HumanBytes;
use serde_json::json;

use super::text::counted;
use super::urls::require_no_path;
use crate::commands::{Action, Report, connect_without_data};

#[derive(Args)]
pub(crate) struct Provider {
    /// The server
    url: Url,
    /// Add a folder that every server reaches by this absolute path, or s3://BUCKET/PREFIX
    #[arg(long, value_name = "LOCATION")]
    add: Option<String>,
    /// Move all data off this provider, also a lost one, and remove it; done after --add
    #[arg(long, value_name = "NAME")]
    drain: Option<String>,
}

impl Action for Provider {
    async fn perform(self) -> Result<Report> {
        let mut client = connect_without_data(&self.url).await?;
        require_no_path(&mut client, &self.url).await?;
        if let Some(location) = &self.add {
            let known = client.providers().await?;
            let is_known = |name: &str| {
                known.iter().any(|it| it.name == name || it.location == name.trim_end_matches('/'))
            };
            if let Some(name) = self.drain.as_ref().filter(|name| !is_known(name)) {
                return Err(Error::new(
                    ErrorKind::NotFound,
                    format!("there is no provider {name:?}; nothing was added"),
                ));
            }
            client.add_provider(location).await?;
        }
        if let Some(provider) = &self.drain {
            client.drain_provider(provider).await?;
        }
        let providers = client.providers().await?;
        let lines = providers.iter().map(|provider| {
            let held = format!("{} in {}", HumanBytes(provider.bytes), counted(provider.packs, "pack"));
            let fault =
                provider.fault.as_ref().map(|fault| format!("  out of reach: {fault}")).unwrap_or_default();
            format!("{:<16} {:<9} {held:<28} {}{fault}", provider.name, provider.state, provider.location)
        });
        Ok(Report { lines: lines.collect(), json: json!(providers) })
    }
}
