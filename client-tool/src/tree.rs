//! Trees on a server, and the limits of all trees.

mod removal;
mod walk;

pub(crate) use walk::Walk;

use crate::{Error, ErrorKind, Result};

const MAX_DEPTH: usize = 256;
const MAX_ENTRIES: usize = 10_000_000;

pub(crate) fn check_limits(folder: &str, entries: usize) -> Result<()> {
    if folder.split('/').count() > MAX_DEPTH || entries > MAX_ENTRIES {
        let message = format!("a tree is limited to {MAX_DEPTH} levels and {MAX_ENTRIES} entries");
        return Err(Error::new(ErrorKind::Other, message));
    }
    Ok(())
}
