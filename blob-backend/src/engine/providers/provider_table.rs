//! The catalog's table of providers, and the repository's replica count.

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use crate::catalog::{Space, Table, View};

pub(crate) const PROVIDERS: Table<ProviderId, ProviderRecord> = Table::new(Space::Providers);
pub(crate) const REPLICAS: Table<String, u8> = Table::new(Space::Settings);

/// It is random and not counted, so that it stays unique in a catalog restored from before the provider was
/// added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(crate) struct ProviderId(pub(crate) [u8; 4]);

crate::catalog::newtype_key!(ProviderId);

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct ProviderRecord {
    /// It is shown to users, so it tells nothing of the host.
    pub(crate) name: String,
    /// `s3://BUCKET/PREFIX`, an absolute folder, or [`OWN_FOLDER`](super::location::OWN_FOLDER).
    pub(crate) location: String,
    pub(crate) state: MemberState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum MemberState {
    /// Not used until every server has been seen to reach it.
    Joining,
    Active,
    /// It gets no new packs, and those it has are moved off it.
    Draining,
    /// Like `Draining`, but nothing on it is ever changed: it is the source of a migration.
    Copying,
    Removed,
}

/// Returns all providers, including those that were removed.
pub(crate) fn all(view: &dyn View) -> Result<Vec<(ProviderId, ProviderRecord)>> {
    PROVIDERS.page(view, &(), None, usize::MAX)
}

/// Refuses more `replicas` than there are providers.
pub(crate) fn require_providers_for(txn: &dyn View, replicas: u8) -> Result<()> {
    match all(txn)?.iter().filter(|(_, record)| record.state == MemberState::Active).count() {
        active if active >= replicas.into() => Ok(()),
        0 => Err(Error::new(ErrorKind::Invalid, "the repository would have no provider; give one")),
        active => Err(Error::new(
            ErrorKind::Invalid,
            format!("{replicas} replicas need {replicas} providers, and there would be {active}"),
        )),
    }
}
