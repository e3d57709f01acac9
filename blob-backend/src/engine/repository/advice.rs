//! Tells an operator how to replace a catalog that cannot be used.

use crate::config::Config;

pub(crate) const CATALOG_FOLDER: &str = "catalog";
pub(crate) const FORMAT_1_CATALOG: &str = "catalog.redb";

/// Returns the steps that replace the catalog, as the end of an error message.
pub(crate) fn recovery_advice(config: &Config) -> String {
    if config.catalog.is_some() {
        return "make an empty database and run `blobferry recover` with that as --catalog".to_owned();
    }
    let mut catalog = config.dir.join(CATALOG_FOLDER).display().to_string();
    if config.dir.join(FORMAT_1_CATALOG).exists() {
        catalog += &format!(" and {FORMAT_1_CATALOG} beside it");
    }
    format!("move {catalog} away and run `blobferry recover`")
}
