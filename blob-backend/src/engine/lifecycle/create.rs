//! Creates a repository in an empty catalog, unless that would hide one whose catalog is lost.

use blobferry_dsi::{Conflict, Error, ErrorKind, Result};

use super::unfinished;
use crate::{
    catalog::{Catalog, Durability, tail},
    config::Config,
    engine::{
        journal::state,
        providers::ConfiguredProvider,
        repository::{
            Cipher, RepositoryId,
            data_key::set_wrapped_key,
            settings::{REPOSITORY, format, set_current_format},
        },
    },
    random::random_bytes,
};

/// Makes a new repository if `catalog` is empty and the providers are too.
pub(crate) fn create_if_new(
    config: &Config,
    catalog: &Catalog,
    configured: &[ConfiguredProvider],
) -> Result<()> {
    if catalog.read_blocking(format)?.is_some() {
        return catalog.read_blocking(unfinished::check_finished);
    }
    let wrapped = config.key.as_ref().map(|key| Cipher::random().wrap(key));
    let (has_labels, has_providers) =
        (configured.iter().any(|configured| configured.label.is_some()), !configured.is_empty());
    let tail = Some(config.dir.join(tail::FILE)).filter(|tail| !catalog.is_shared() && tail.exists());
    let create = catalog.write(Durability::Synced, move |txn| {
        if format(txn)?.is_some() {
            return Ok(());
        }
        unfinished::check_finished(txn)?;
        if has_labels || REPOSITORY.get(txn, &"repository".to_owned())?.is_some() {
            let why = "there are packs, but the catalog is empty; give the right one, \
                       or rebuild it with `blobferry recover` and the same --data, --catalog, --provider and --key-file";
            return Err(Error::conflict(Conflict::Precondition, why));
        } else if let Some(tail) = &tail {
            let why = format!(
                "the catalog of this folder's repository is gone; rebuild it with `blobferry recover` and \
                 its --provider, or delete {} to begin an empty repository",
                tail.display()
            );
            return Err(Error::conflict(Conflict::Precondition, why));
        } else if !has_providers {
            return Err(Error::new(ErrorKind::Invalid, "the repository would have no provider; give one"));
        }
        set_current_format(txn);
        REPOSITORY.put(txn, &"repository".to_owned(), &RepositoryId(random_bytes()));
        wrapped.iter().for_each(|wrapped| set_wrapped_key(txn, wrapped));
        state::create(txn);
        Ok(())
    });
    create.wait()
}
