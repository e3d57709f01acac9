//! The namespace: folders, and files that name blobs.
//!
//! Its functions run inside a catalog snapshot or transaction, on behalf of one user, and check
//! that user's rights in the same state that they read or change.

mod attempts;
mod change;
mod entry;
mod history;
mod images;
mod listing;
pub(crate) mod place;
mod policy;
mod purge;
mod purged;
mod quota;
mod rename;
mod resolve;
mod room;
pub(crate) mod settling;
mod shares;
mod trash;
pub(crate) mod upkeep;
mod usage;
mod walk;
mod write;

use std::sync::Arc;

use blobferry_dsi::{Error, ErrorKind, Result, StorePath, User, layout};

use crate::config::Config;

pub(crate) use listing::Cursor;
pub(crate) use place::name_of;
pub(crate) use rename::Renamed;
pub(crate) use settling::Unsettled;

/// Who is charged for what lies in `/public`. No user can have this name.
const PUBLIC_ACCOUNT: &str = "/public";

/// The namespace as one user sees it.
#[derive(Clone)]
pub(crate) struct Namespace {
    user: User,
    config: Arc<Config>,
    room: Arc<room::Room>,
}

impl Namespace {
    pub(crate) fn new(user: User, config: Arc<Config>) -> Self {
        Self { user, config, room: Arc::default() }
    }

    /// A copy for one change that may need room under a quota. It shares no state with other changes.
    pub(crate) fn for_one_change(&self) -> Self {
        Self::new(self.user.clone(), self.config.clone())
    }

    /// Whether the user owns what is charged to `account`, as opposed to having a share of it.
    fn owns(&self, account: &str) -> bool {
        self.user.is_admin() || (account == self.user.name() && !self.user.is_anonymous())
    }

    pub(crate) fn require_admin(&self) -> Result<()> {
        if self.user.is_admin() { Ok(()) } else { Err(denied("only administrators can do this")) }
    }
}

/// Who is charged for what lies at `path`.
fn account_of(path: &StorePath) -> &str {
    layout::home_owner(path).unwrap_or(PUBLIC_ACCOUNT)
}

fn denied(why: &str) -> Error {
    Error::new(ErrorKind::PermissionDenied, why)
}
