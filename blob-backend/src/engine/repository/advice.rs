//! Tells an operator how to replace a catalog that cannot be used.

use crate::config::Config;

pub(crate) const CATALOG_FILE: &str = "catalog.redb";

/// Returns the steps that replace the catalog, as the end of an error message.
pub(crate) fn recovery_advice(config: &Config) -> String {
    match config.catalog {
        Some(_) => "make an empty database and run `blobferry recover` with that as --catalog".to_owned(),
        None => format!("move {} away and run `blobferry recover`", config.dir.join(CATALOG_FILE).display()),
    }
}
