//! Opens the catalog and finds the providers that a configuration names. Everything here blocks.

use std::sync::Arc;

use blobferry_dsi::{Conflict, Error, Result};

use super::{data_folder, embedded_catalog};
use crate::{
    catalog::{Catalog, PostgresStore, Store},
    config::Config,
    engine::{
        journal::JournalCopies,
        providers::{ConfiguredProvider, Providers, attach, location, provider_table},
        repository::{Identity, data_key, settings},
    },
};

/// Finds the providers and the key of the repository in `catalog`, and changes nothing.
pub(crate) fn attach(
    config: &Arc<Config>,
    catalog: &Catalog,
    configured: &[ConfiguredProvider],
) -> Result<JournalCopies> {
    let catalog = catalog.direct();
    let (id, wrapped) =
        catalog.read_blocking(|view| Ok((settings::id(view)?, data_key::wrapped_key(view)?)))?;
    let providers = Arc::new(Providers::new(config.clone(), id));
    let provider_records = catalog.read_blocking(provider_table::all)?;
    attach::attach_configured(&providers, configured, &provider_records)?;
    attach::check_copies(config, configured, &provider_records)?;
    providers.attach_listed(&catalog)?;
    let cipher = data_key::unlock(config, wrapped.as_slice()).or_else(|error| {
        // An older catalog does not know of a change of the master key.
        let newer =
            JournalCopies::new(providers.clone(), Identity::new(id, None)).wrapped_keys().unwrap_or_default();
        data_key::unlock(config, &newer).ok().flatten().filter(|_| wrapped.is_some()).map(Some).ok_or(error)
    })?;
    Ok(JournalCopies::new(providers, Identity::new(id, cipher)))
}

pub(crate) fn open_store(config: &Config) -> Result<Arc<dyn Store>> {
    match &config.catalog {
        Some(url) => Ok(Arc::new(PostgresStore::open(url, config.catalog_wait)?)),
        None if data_folder::has_moved(config) => Err(Error::conflict(
            Conflict::Precondition,
            format!(
                "the repository has moved to a shared catalog; give its URL, or see {}",
                data_folder::marker(config).display()
            ),
        )),
        None => embedded_catalog::open(config),
    }
}

/// Returns the providers of the configuration. Without any, a new embedded store gets one in its own folder.
pub(crate) fn configured_providers(config: &Config, store: &dyn Store) -> Result<Vec<ConfiguredProvider>> {
    if config.providers.is_empty()
        && !store.is_shared()
        && !provider_table::PROVIDERS.any(&*store.read()?, &())?
    {
        return Ok(vec![ConfiguredProvider::own_folder(config)?]);
    }
    config.providers.iter().map(|text| ConfiguredProvider::parse(text, config)).collect()
}

/// See [`crate::BlobBackend::check_config`].
pub(crate) fn check_config(config: &Config) -> Result<()> {
    config.catalog.as_deref().map_or(Ok(()), PostgresStore::check_url)?;
    config
        .providers
        .iter()
        .try_for_each(|text| location::connect(&location::location_of(text)?, config).map(drop))
}
