//! Finds import cycles within a crate: between files, and between sibling modules with all below them.
//!
//! `cargo test -p blobferry-lints` checks the whole workspace. `LINT_CRATES=certs,src` limits it to the
//! crates in those folders.
//!
//! A file imports another if it names an item that the other defines, in a `use` or in a path, or if it calls
//! `self.method()` or `Self::method` and the other holds that inherent method. Re-exports are followed to the
//! definition and are not imports themselves. Test code and doc links are left out. No types are known, so
//! method calls on anything but `self` are not seen.

mod cycles;
mod imports;
mod source;
#[cfg(test)]
mod tests;

use std::path::Path;

/// Describes each cycle in the crate whose root file is `root`. `read` gives the text of a file, if it exists.
///
/// # Panics
/// If a module's file is missing or does not parse.
pub fn find_cycles(root: &Path, read: &dyn Fn(&Path) -> Option<String>) -> Vec<String> {
    cycles::describe(&imports::find(&source::read_crate(root, read)))
}
