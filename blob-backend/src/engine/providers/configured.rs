//! A provider that the configuration or an administrator has named.

use std::sync::Arc;

use blobferry_dsi::Result;

use super::{
    label::parse_label,
    location::{OWN_FOLDER, connect, location_of},
    provider_table::ProviderId,
};
use crate::{config::Config, engine::repository::RepositoryId, provider::Provider};

/// A provider that is connected and whose label is read, but that may not be in the catalog yet.
pub(crate) struct ConfiguredProvider {
    pub(crate) location: String,
    pub(crate) provider: Arc<dyn Provider>,
    /// What its label says, if it has one.
    pub(crate) label: Option<(RepositoryId, ProviderId)>,
    /// Set while a catalog is rebuilt. The provider may then hold packs that the catalog does not know, and
    /// be a copy of the one that the catalog names.
    pub(crate) is_restoring: bool,
}

impl ConfiguredProvider {
    /// Reads the label. Blocks.
    pub(crate) fn new(location: String, provider: Arc<dyn Provider>) -> Result<Self> {
        let label = provider.label().and_then(|label| label.as_deref().map(parse_label).transpose());
        let label = label.map_err(|error| error.with_message(format!("{location}: {error}")))?;
        Ok(Self { location, provider, label, is_restoring: false })
    }

    /// The default provider, in the store's own folder. Blocks.
    pub(crate) fn own_folder(config: &Config) -> Result<Self> {
        Self::new(OWN_FOLDER.to_owned(), connect(OWN_FOLDER, config)?)
    }

    /// `text` is a URL, or a folder as the user wrote it. Blocks.
    pub(crate) fn parse(text: &str, config: &Config) -> Result<Self> {
        let location = location_of(text)?;
        Self::new(location.clone(), connect(&location, config)?)
    }
}
