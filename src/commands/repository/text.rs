//! Counts and lists in the output of the repository commands.

use std::fmt::Display;

use blobferry_client::VersionName;

/// [`truncated_lines`] for a list of versions.
pub(super) fn version_lines(label: &str, named: &[VersionName], count: u64) -> Vec<String> {
    truncated_lines(label, named.iter().map(|name| format!("{} version {}", name.path, name.version)), count)
}

/// A line for each of the `first` items of a list that has `count` in all, then "N more" if any are left.
pub(super) fn truncated_lines(
    label: &str,
    first: impl ExactSizeIterator<Item = impl Display>,
    count: u64,
) -> Vec<String> {
    let rest = Some(count.saturating_sub(first.len() as u64)).filter(|rest| *rest > 0);
    first
        .map(|item| format!("{label}: {item}"))
        .chain(rest.map(|rest| format!("{label}: {rest} more")))
        .collect()
}

/// As in "1 file" and "2 files".
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
