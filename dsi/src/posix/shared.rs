//! The parts of one open root folder.

use std::sync::Arc;

use super::{accounts::PosixAccounts, attempts::Attempts, locks::NameLocks, root::Root, staging::Staging};

/// What the handles of all users, and their uploads and listings, have in common.
pub(super) struct Shared {
    pub(super) root: Root,
    pub(super) staging: Arc<Staging>,
    pub(super) attempts: Attempts,
    pub(super) accounts: PosixAccounts,
    pub(super) locks: NameLocks,
}
