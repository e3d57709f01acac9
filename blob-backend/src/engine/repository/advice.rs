//! Tells an operator how to replace a catalog that cannot be used.

use crate::config::Config;

pub(crate) const CATALOG_FOLDER: &str = "catalog";
pub(crate) const FORMAT_1_CATALOG: &str = "catalog.redb";

/// Returns the steps that rebuild the catalog from the journal, as the end of an error message.
pub(crate) fn recovery_advice(config: &Config) -> String {
    replacing(config, "recover")
}

/// Returns the steps that replace the catalog by means of `command`, as the end of an error message.
pub(crate) fn replacing(config: &Config, command: &str) -> String {
    if config.catalog.is_some() {
        return format!("make an empty database and run `blobferry {command}` with that as --catalog");
    }
    let (folder, old_file) = (config.dir.join(CATALOG_FOLDER), config.dir.join(FORMAT_1_CATALOG));
    let catalog = match old_file.exists() {
        true => format!("{} and any folder `{CATALOG_FOLDER}` beside it", old_file.display()),
        false => folder.display().to_string(),
    };
    format!("move {catalog} away and run `blobferry {command}`")
}
