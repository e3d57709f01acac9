//! Helpers that add up the figures and lists in reports to users.

use blobferry_dsi::{Result, VersionList};

pub(crate) fn add_bytes(total: u64, more: u128) -> u64 {
    total.saturating_add(more.try_into().unwrap_or(u64::MAX))
}

/// Counts a version, and names it if the list has room.
pub(crate) fn list_version(
    list: &mut VersionList,
    number: u64,
    name: impl FnOnce() -> Result<String>,
) -> Result<()> {
    list.count += 1;
    if list.named.len() < VersionList::MAX_NAMED {
        list.named.push((name()?, number));
    }
    Ok(())
}
