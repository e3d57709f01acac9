//! The providers of a repository as the catalog lists them, and the labels that they carry.

use std::{path::Path, sync::Arc};

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    catalog::{Space, Table, View},
    config::Config,
    disk::LocalDisk,
    engine::repository::RepositoryId,
    provider::{FolderProvider, Provider, S3Provider},
};

pub(crate) const ROSTER: Table<ProviderId, ProviderRecord> = Table::new(Space::Providers);
pub(crate) const REPLICAS: Table<String, u8> = Table::new(Space::Settings);

/// The location of the provider that a store has when none is given: a folder in its own.
pub(crate) const OWN_FOLDER: &str = "packs";
/// Version 1 says the same of a provider that has no journal.
const LABEL_VERSION: &str = "2";

/// Random, so that a provider keeps it in a catalog restored from before its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(crate) struct ProviderId(pub(crate) [u8; 4]);

crate::catalog::newtype_key!(ProviderId);

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct ProviderRecord {
    /// Shown to users, so it tells nothing of the host.
    pub(crate) name: String,
    /// `s3://BUCKET/PREFIX`, an absolute folder, or [`OWN_FOLDER`].
    pub(crate) location: String,
    pub(crate) state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum State {
    /// Not used until every server has been seen to reach it.
    Joining,
    Active,
    /// It gets no new packs, and those it has are moved off it.
    Draining,
    /// Like `Draining`, but nothing on it is ever changed: it is the source of a migration.
    Copying,
    Removed,
}

/// A provider that the configuration or an administrator names.
pub(crate) struct Given {
    pub(crate) location: String,
    pub(crate) provider: Arc<dyn Provider>,
    /// What its label says, if it has one.
    pub(crate) label: Option<(RepositoryId, ProviderId)>,
    /// Then it may hold packs that the catalog has never heard of, and be a copy of the one that it names.
    pub(crate) is_restoring: bool,
}

impl Given {
    /// Reads the label. Blocks.
    pub(crate) fn new(location: String, provider: Arc<dyn Provider>) -> Result<Self> {
        let label = provider.label().and_then(|label| label.as_deref().map(parse_label).transpose());
        let label = label.map_err(|error| error.with_message(format!("{location}: {error}")))?;
        Ok(Self { location, provider, label, is_restoring: false })
    }

    /// Blocks.
    pub(crate) fn own_folder(config: &Config) -> Result<Self> {
        Self::new(OWN_FOLDER.to_owned(), connect(OWN_FOLDER, config)?)
    }

    /// `text` is a URL, or a folder as the user wrote it. Blocks.
    pub(crate) fn parse(text: &str, config: &Config) -> Result<Self> {
        let location = location_of(text)?;
        Self::new(location.clone(), connect(&location, config)?)
    }
}

/// Also those that were removed.
pub(crate) fn all(view: &dyn View) -> Result<Vec<(ProviderId, ProviderRecord)>> {
    ROSTER.page(view, &(), None, usize::MAX)
}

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

/// Touches nothing.
pub(crate) fn connect(location: &str, config: &Config) -> Result<Arc<dyn Provider>> {
    Ok(match location.strip_prefix("s3://") {
        Some(place) => Arc::new(S3Provider::new(place, config)?),
        None => {
            Arc::new(FolderProvider::new(Arc::new(LocalDisk), config.dir.join(location), config.pack_size))
        }
    })
}

/// The last part of the location, and the identity if that name is taken.
pub(crate) fn name_for(location: &str, id: ProviderId, is_taken: impl Fn(&str) -> bool) -> String {
    let name = Path::new(location).file_name().and_then(|name| name.to_str()).unwrap_or("root");
    if is_taken(name) { format!("{name}-{}", hex::encode(id.0)) } else { name.to_owned() }
}

pub(crate) fn label(repository: RepositoryId, provider: ProviderId) -> String {
    format!("blobferry {LABEL_VERSION} {} {}\n", hex::encode(repository.0), hex::encode(provider.0))
}

pub(super) fn parse_label(label: &str) -> Result<(RepositoryId, ProviderId)> {
    let malformed = || Error::new(ErrorKind::Damaged, "its label is malformed");
    match label.split_whitespace().collect::<Vec<_>>()[..] {
        ["blobferry", "1" | LABEL_VERSION, repository, provider] => {
            let parsed = hex::FromHex::from_hex(repository)
                .and_then(|repository| Ok((repository, hex::FromHex::from_hex(provider)?)));
            parsed
                .map(|(repository, provider)| (RepositoryId(repository), ProviderId(provider)))
                .map_err(|_| malformed())
        }
        ["blobferry", version, ..] if !["1", LABEL_VERSION].contains(&version) => Err(Error::new(
            ErrorKind::Unsupported,
            format!("its label has format version {version}; upgrade Blobferry"),
        )),
        _ => Err(malformed()),
    }
}
