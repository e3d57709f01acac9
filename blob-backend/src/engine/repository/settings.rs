//! The format version and the identifier of a repository, as its catalog records them.

use blobferry_dsi::{Error, ErrorKind, Result};

use super::identity::RepositoryId;
use crate::catalog::{Changes, Key, Space, Table, Txn, View};

/// The version of everything in the catalog. Version 1 has the same records, and no journal.
pub(crate) const FORMAT_VERSION: u32 = 2;

const FORMAT: Table<String, u32> = Table::new(Space::Settings);
pub(crate) const REPOSITORY: Table<String, RepositoryId> = Table::new(Space::Settings);

/// Returns the format version, or `None` for a catalog that holds no repository. Fails for a version that is
/// too new.
pub(crate) fn format(view: &dyn View) -> Result<Option<u32>> {
    FORMAT.get(view, &"format".to_owned())?.map(check_format).transpose()
}

pub(crate) fn set_current_format(txn: &mut Txn) {
    FORMAT.put(txn, &"format".to_owned(), &FORMAT_VERSION);
}

/// Takes the format version out of rows that are to be loaded, and fails if it is too new.
pub(crate) fn strip_format(changes: &mut Changes) -> Result<()> {
    let row =
        changes.get_mut(&Space::Settings).and_then(|rows| rows.remove_entry(&"format".to_owned().to_bytes()));
    let versions = FORMAT.changed_in(&[(Space::Settings, row.into_iter().collect())].into())?;
    versions
        .into_iter()
        .filter_map(|(_, version)| version)
        .try_for_each(|version| check_format(version).map(drop))
}

fn check_format(format: u32) -> Result<u32> {
    if (1..=FORMAT_VERSION).contains(&format) {
        return Ok(format);
    }
    let why = format!(
        "the catalog has format version {format}, and this Blobferry reads up to {FORMAT_VERSION}; upgrade Blobferry"
    );
    Err(Error::new(ErrorKind::Unsupported, why))
}

pub(crate) fn id(view: &dyn View) -> Result<RepositoryId> {
    REPOSITORY.require(view, &"repository".to_owned())
}
