//! Who makes a request: the one thing that every kind of credential is turned into.

use std::time::SystemTime;

use blobferry_dsi::{StorePath, User};

/// A user, their groups, and the scope to which their credential is limited.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Principal {
    /// The account, and whether it is an administrator or the anonymous visitor.
    pub user: User,
    /// The groups that the credential names. A group is not an account, and gives no role.
    pub groups: Vec<String>,
    /// Narrows what the user may do. It never adds a right.
    pub scope: Scope,
}

impl Principal {
    /// A user with no groups, and with all their rights.
    pub fn new(user: User) -> Self {
        Self { user, groups: Vec::new(), scope: Scope::unlimited() }
    }
}

/// The kinds of operation that rights tell apart. None includes another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Describe, list, read or pin.
    Read,
    /// Create, change, move or remove. An earlier version stays where the backend keeps versions.
    Write,
    /// What only an owner does: delete versions for good, set policies, and share.
    Manage,
    /// Look after the store: quotas, collection, scrubs, providers, backups and other users' homes.
    Administer,
    /// Add and remove users, and change their credentials.
    ManageUsers,
}

/// The actions that a credential allows, where, and until when.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scope {
    /// Each action is allowed at and below its path. `None` allows everything.
    grants: Option<Vec<(Action, StorePath)>>,
    expires: Option<SystemTime>,
}

impl Scope {
    /// All that the user may do, for good.
    pub fn unlimited() -> Self {
        Self { grants: None, expires: None }
    }

    /// Only these actions, each at and below its path. An operation on the store as a whole has the path `/`.
    pub fn only(grants: impl IntoIterator<Item = (Action, StorePath)>) -> Self {
        Self { grants: Some(grants.into_iter().collect()), expires: None }
    }

    /// The same scope, ending at `time` unless it ends earlier already.
    pub fn until(self, time: SystemTime) -> Self {
        Self { expires: Some(self.expires.map_or(time, |earlier| earlier.min(time))), ..self }
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.expires.is_some_and(|end| end <= SystemTime::now())
    }

    pub(crate) fn covers(&self, action: Action, path: &StorePath) -> bool {
        let allows = |(granted, top): &(Action, StorePath)| *granted == action && path.starts_with(top);
        self.grants.as_ref().is_none_or(|grants| grants.iter().any(allows))
    }
}
