//! Local names that were probably meant as something else.

use std::path::Path;

use super::blocking;
use crate::{Error, Result};

/// Refuses what scp would take for another host, or a shell for the home, unless it exists here.
pub(crate) async fn refuse_lookalike(path: &Path) -> Result<()> {
    let Some(first) = path.iter().next() else { return Ok(()) };
    let advice = match first.as_encoded_bytes() {
        b"~" => "only a shell knows `~`; give the whole path",
        name if names_a_host(name) => "a server is written gsiftp://HOST/PATH",
        _ => return Ok(()),
    };
    if blocking(first.as_ref(), |first| Ok(first.symlink_metadata().is_ok())).await? {
        return Ok(());
    }
    Err(Error::invalid(format!("{0}: {advice}, and a local file of this name ./{0}", path.display())))
}

/// The colon of a time of day, as in `disk-04:30.raw`, ends no host.
fn names_a_host(name: &[u8]) -> bool {
    let Some(colon) = name.iter().position(|byte| *byte == b':') else { return false };
    let is_digit = |byte: &&u8| byte.is_ascii_digit();
    let hours = name[..colon].iter().rev().take_while(is_digit).count();
    hours < 2 || name[colon + 1..].iter().take_while(is_digit).count() != 2
}
