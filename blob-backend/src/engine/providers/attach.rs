//! Attaches configured providers to this server. Nothing here changes the catalog or a provider, so it can
//! run before the catalog is admitted. Everything here blocks.

use blobferry_dsi::{Conflict, Error, Result};

use super::{
    configured::ConfiguredProvider,
    location::{self, OWN_FOLDER},
    manager::Providers,
    provider_table::{MemberState, ProviderId, ProviderRecord},
};
use crate::config::Config;

/// Attaches those of `configured` that have a label. One that `provider_records` does not show in use counts
/// as active, because the catalog may be older than the journal on it.
pub(crate) fn attach_configured(
    providers: &Providers,
    configured: &[ConfiguredProvider],
    provider_records: &[(ProviderId, ProviderRecord)],
) -> Result<()> {
    for ConfiguredProvider { location, provider, label, .. } in configured {
        providers.check_label(location, *label)?;
        let Some((_, id)) = *label else { continue };
        let listed = provider_records
            .iter()
            .find(|(other, record)| *other == id && record.state != MemberState::Joining);
        let (name, state) = listed.map_or_else(
            || (location::name_for(location, id, |_| false), MemberState::Active),
            |(_, record)| (record.name.clone(), record.state),
        );
        providers.insert(
            id,
            ProviderRecord { name, location: location.clone(), state },
            Ok(provider.clone()),
        );
    }
    Ok(())
}

/// Refuses to use a copy of one provider beside the original of another that was not configured. Otherwise a
/// rehearsal on copies that forgot one `--provider` would take that original over.
pub(crate) fn check_copies(
    config: &Config,
    configured: &[ConfiguredProvider],
    provider_records: &[(ProviderId, ProviderRecord)],
) -> Result<()> {
    let configured_as = |id| {
        configured.iter().find(|configured| configured.label.is_some_and(|(_, labelled)| labelled == id))
    };
    let mut in_use = provider_records
        .iter()
        .filter(|(_, record)| record.state != MemberState::Removed && record.location != OWN_FOLDER);
    let Some((_, other)) = in_use.clone().find(|(id, _)| configured_as(*id).is_none()) else { return Ok(()) };
    let real = |location: &str| std::fs::canonicalize(location).unwrap_or_else(|_| location.into());
    let copy = in_use.find_map(|(id, original)| {
        let copy =
            configured_as(*id).filter(|configured| real(&configured.location) != real(&original.location))?;
        (ConfiguredProvider::parse(&original.location, config).ok()?.label == copy.label)
            .then_some((copy, original))
    });
    let Some((copy, original)) = copy else { return Ok(()) };
    let why = format!(
        "{} is a copy of the provider {}, but {} would be used as it is; nothing was changed. \
         Give a copy of that too by --provider or, if you mean it, the original",
        copy.location, original.location, other.location
    );
    Err(Error::conflict(Conflict::Precondition, why))
}
