//! The blob store in a data folder: its settings.

use std::{path::Path, time::Duration};

use anyhow::Result;
use blobferry_blob_backend::{Config, MasterKey};

use super::settings::Settings;

pub(super) fn in_folder(data: &Path, key_file: Option<&Path>) -> Result<Config> {
    let mut config = Config::new(data.join("store"));
    config.key = key_file.map(MasterKey::load).transpose()?;
    Ok(config)
}

pub(super) fn config(settings: &Settings) -> Result<Config> {
    let mut config = in_folder(&settings.data, settings.key_file.as_deref())?;
    config.previous_key = settings.previous_key_file.as_deref().map(MasterKey::load).transpose()?;
    config.upload_queue_bytes = settings.upload_queue.unwrap_or(config.upload_queue_bytes);
    config.chunk_size = settings.chunk_size.unwrap_or(config.chunk_size);
    config.upload_expiry = settings.upload_expiry.unwrap_or(config.upload_expiry);
    config.keep_deleted = settings.keep_deleted.unwrap_or(config.keep_deleted);
    config.default_quota = settings.default_quota;
    (config.catalog, config.providers) = (settings.catalog.clone(), settings.providers.clone());
    (config.replicas, config.placement) = (settings.replicas, settings.placement.unwrap_or_default());
    config.cache_bytes = settings.cache_size.unwrap_or(config.cache_bytes);
    config.s3_instance_credentials = settings.s3_instance_credentials;
    config.server_timeout = settings.server_timeout.unwrap_or(config.server_timeout);
    config.provider_timeout = settings.provider_timeout.unwrap_or(config.provider_timeout);
    config.journal_interval = settings.journal_interval.unwrap_or(config.journal_interval);
    config.catalog_wait = Duration::from_mins(15);
    config.adopt = settings.adopt;
    if let Some(interval) = settings.gc_interval {
        config.collect_interval = Some(interval).filter(|interval| !interval.is_zero());
    }
    Ok(config)
}
