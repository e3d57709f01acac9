//! The user on whose behalf the functions of the namespace act.

use std::sync::Arc;

use blobferry_dsi::{Result, User, layout};

use super::shortfall::Shortfall;
use crate::config::Config;

/// The namespace as one user sees it.
#[derive(Clone)]
pub(crate) struct Namespace {
    pub(super) user: User,
    pub(super) config: Arc<Config>,
    pub(super) shortfall: Arc<Shortfall>,
}

impl Namespace {
    pub(crate) fn new(user: User, config: Arc<Config>) -> Self {
        Self { user, config, shortfall: Arc::default() }
    }

    /// A copy for one change that may need room under a quota. It shares no state with other changes.
    pub(crate) fn for_one_change(&self) -> Self {
        Self::new(self.user.clone(), self.config.clone())
    }

    /// Whether the user owns what is charged to `account`, as opposed to having a share of it.
    pub(super) fn owns(&self, account: &str) -> bool {
        self.user.is_admin() || (account == self.user.name() && !self.user.is_anonymous())
    }

    pub(crate) fn require_admin(&self) -> Result<()> {
        layout::require_admin(&self.user)
    }
}
