//! The blob store of a server that is not running.

use std::{
    fs::File,
    num::NonZeroU8,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use blobferry_blob_backend::{BlobBackend, Config, RecoverOptions, Recovered};
use blobferry_dsi::ScrubReport;

use super::{data_folder::DataFolder, lists, logging, options::LogFormat, store, typed_path};

/// These flags mean what they do for `serve`.
#[derive(clap::Args)]
pub(crate) struct StoppedStore {
    /// The server's data folder
    #[arg(long, env = "BLOBFERRY_DATA", value_name = "DIR", value_parser = typed_path::parser())]
    pub(crate) data: PathBuf,
    /// The key of an encrypted store; for a backup, the one that it had then
    #[arg(long, env = "BLOBFERRY_KEY_FILE", value_name = "FILE", value_parser = typed_path::parser())]
    key_file: Option<PathBuf>,
    /// An empty PostgreSQL database to fill
    #[arg(long, env = "BLOBFERRY_CATALOG", value_name = "URL", hide_env_values = true)]
    catalog: Option<String>,
    /// A folder or s3://BUCKET/PREFIX that holds packs, or is to; repeatable
    #[arg(long, env = "BLOBFERRY_PROVIDER", value_name = "LOCATION", value_delimiter = ',')]
    provider: Vec<String>,
    /// Copies of each pack
    #[arg(long, env = "BLOBFERRY_REPLICAS", value_name = "N")]
    replicas: Option<NonZeroU8>,
    /// With no S3 key, ask the machine's metadata service for one
    #[arg(long, env = "BLOBFERRY_S3_INSTANCE_CREDENTIALS")]
    s3_instance_credentials: bool,
}

impl StoppedStore {
    /// Returns the number of chunks that the backup names and no pack holds.
    pub(crate) async fn restore(&self, backup: &Path, lost: Vec<String>) -> Result<u64> {
        let mut config = self.config()?;
        config.lost_providers = lost;
        let has_packs = config.dir.is_dir() || self.catalog.is_some() || !self.provider.is_empty();
        ensure!(has_packs, "there is no store at {}; a backup holds only the catalog", config.dir.display());
        let _lock = DataFolder::lock(&self.data)?;
        let file = File::open(backup).with_context(|| format!("cannot read {}", backup.display()))?;
        BlobBackend::restore(config, file)
            .await
            .with_context(|| format!("cannot restore {}", backup.display()))
    }

    pub(crate) async fn recover(&self, options: RecoverOptions, lost: Vec<String>) -> Result<Recovered> {
        let mut config = self.config()?;
        config.lost_providers = lost;
        let has_packs = config.dir.is_dir() || !self.provider.is_empty();
        ensure!(has_packs, "there is no store at {}; give its providers by --provider", config.dir.display());
        let _lock = (!options.dry_run).then(|| DataFolder::lock(&self.data)).transpose()?;
        BlobBackend::recover(config, options).await.context("cannot recover the catalog")
    }

    pub(crate) async fn migrate(&self) -> Result<ScrubReport> {
        let config = self.config()?;
        ensure!(config.dir.is_dir(), "there is no store at {}", config.dir.display());
        let _lock = DataFolder::lock(&self.data)?;
        BlobBackend::migrate(config).await.context("cannot move the repository")
    }

    /// Also has the store's warnings printed.
    fn config(&self) -> Result<Config> {
        logging::start(tracing::Level::WARN, LogFormat::Text);
        let mut config = store::in_folder(&self.data, self.key_file.as_deref())?;
        (config.catalog, config.providers) =
            (self.catalog.clone(), lists::providers(&self.provider, Path::new(""), &mut Vec::new())?);
        (config.replicas, config.s3_instance_credentials) = (self.replicas, self.s3_instance_credentials);
        Ok(config)
    }
}
