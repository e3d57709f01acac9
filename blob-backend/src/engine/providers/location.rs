//! Parses the locations of providers, which are folders or S3 URLs, and connects to them.

use std::{path::Path, sync::Arc};

use blobferry_dsi::{Error, ErrorKind, Result};

use super::provider_table::ProviderId;
use crate::{
    config::Config,
    disk::LocalDisk,
    provider::{FolderProvider, Provider, S3Provider},
};

/// The location of the default provider, relative to the store's own folder.
pub(crate) const OWN_FOLDER: &str = "packs";

pub(crate) fn location_of(text: &str) -> Result<String> {
    let invalid = |why: &str| Error::new(ErrorKind::Invalid, format!("{text:?} is not a provider: {why}"));
    match text.split_once("://") {
        _ if text.chars().any(char::is_control) => Err(invalid("it holds control characters")),
        Some(("s3", place)) if !place.is_empty() && !place.starts_with('/') => {
            Ok(text.trim_end_matches('/').to_owned())
        }
        Some(_) => Err(invalid("give a folder or s3://BUCKET/PREFIX")),
        None => {
            let folder = std::path::absolute(text).map_err(|error| invalid(&error.to_string()))?;
            Ok(folder
                .components()
                .collect::<std::path::PathBuf>()
                .to_str()
                .ok_or_else(|| invalid("its path is not UTF-8"))?
                .to_owned())
        }
    }
}

/// Makes the client for `location`, without contacting the provider.
pub(crate) fn connect(location: &str, config: &Config) -> Result<Arc<dyn Provider>> {
    Ok(match location.strip_prefix("s3://") {
        Some(place) => Arc::new(S3Provider::new(place, config)?),
        None => {
            Arc::new(FolderProvider::new(Arc::new(LocalDisk), config.dir.join(location), config.pack_size))
        }
    })
}

/// Names a provider after the last part of its location, and adds its ID if that name is taken.
pub(crate) fn name_for(location: &str, id: ProviderId, is_taken: impl Fn(&str) -> bool) -> String {
    let name = Path::new(location).file_name().and_then(|name| name.to_str()).unwrap_or("root");
    if is_taken(name) { format!("{name}-{}", hex::encode(id.0)) } else { name.to_owned() }
}
