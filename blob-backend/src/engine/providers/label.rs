//! The label on each provider, which names its repository and the provider itself.

use blobferry_dsi::{Error, ErrorKind, Result};

use super::provider_table::ProviderId;
use crate::engine::repository::RepositoryId;

/// Version 1 has the same fields, and marks a provider that has no journal.
const LABEL_VERSION: &str = "2";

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
