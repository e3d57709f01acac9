//! Maps a path to the account that is charged for it.

use blobferry_dsi::{StorePath, layout};

/// Who is charged for what lies in `/public`. No user can have this name.
pub(super) const PUBLIC_ACCOUNT: &str = "/public";

/// Who is charged for what lies at `path`.
pub(super) fn account_of(path: &StorePath) -> &str {
    layout::home_owner(path).unwrap_or(PUBLIC_ACCOUNT)
}
