//! Taking providers up in this server's memory. Nothing here changes the catalog or a provider, so it
//! can come before the catalog is trusted. Everything blocks.

use blobferry_dsi::{Conflict, Error, Result};

use super::{
    configured::Given,
    location::{self, OWN_FOLDER},
    manager::Providers,
    provider_table::{ProviderId, ProviderRecord, State},
};
use crate::config::Config;

/// Takes up those of `given` that have a label. One that `roster` does not have in use yet counts as
/// active: it may hold the journal that says so.
pub(crate) fn attach_given(
    providers: &Providers,
    given: &[Given],
    roster: &[(ProviderId, ProviderRecord)],
) -> Result<()> {
    for Given { location, provider, label, .. } in given {
        providers.check_label(location, *label)?;
        let Some((_, id)) = *label else { continue };
        let listed = roster.iter().find(|(other, record)| *other == id && record.state != State::Joining);
        let (name, state) = listed.map_or_else(
            || (location::name_for(location, id, |_| false), State::Active),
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

/// Refuses a copy of one provider beside the original of another that was not asked for: a rehearsal
/// with a `--provider` too few would take that original over.
pub(crate) fn check_copies(
    config: &Config,
    given: &[Given],
    roster: &[(ProviderId, ProviderRecord)],
) -> Result<()> {
    let given_as = |id| given.iter().find(|given| given.label.is_some_and(|(_, labelled)| labelled == id));
    let mut in_use =
        roster.iter().filter(|(_, record)| record.state != State::Removed && record.location != OWN_FOLDER);
    let Some((_, other)) = in_use.clone().find(|(id, _)| given_as(*id).is_none()) else { return Ok(()) };
    let real = |location: &str| std::fs::canonicalize(location).unwrap_or_else(|_| location.into());
    let copy = in_use.find_map(|(id, original)| {
        let copy = given_as(*id).filter(|given| real(&given.location) != real(&original.location))?;
        (Given::parse(&original.location, config).ok()?.label == copy.label).then_some((copy, original))
    });
    let Some((copy, original)) = copy else { return Ok(()) };
    let why = format!(
        "{} is a copy of the provider {}, but {} would be used as it is; nothing was changed. \
         Give a copy of that too by --provider or, if you mean it, the original",
        copy.location, original.location, other.location
    );
    Err(Error::conflict(Conflict::Precondition, why))
}
