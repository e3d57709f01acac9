//! The one function that decides whether a principal may ask for something.

use blobferry_dsi::{
    Error, ErrorKind, Result, StorePath,
    layout::{self, Access},
};

use crate::{Action, Principal};

/// Refuses, as `PermissionDenied`, what the principal's role or scope rules out. For an operation
/// on the store as a whole, `path` is `/`.
///
/// Passing this is necessary, and not enough. Who owns a path and who has a share of it is for the
/// backend to check, in the transaction that acts: shares change while a session lasts, and a
/// backend may lay its homes out in its own way.
pub fn authorize(principal: &Principal, action: Action, path: &StorePath) -> Result<()> {
    let Principal { user, scope, .. } = principal;
    let deny = |why: &str| Err(Error::new(ErrorKind::PermissionDenied, why));
    if scope.has_expired() {
        return deny("your credential has expired");
    }
    match action {
        Action::Write if user.is_anonymous() => layout::check(user, path, Access::Write)?,
        Action::Manage if user.is_anonymous() => deny("only the owner and administrators can do this")?,
        Action::Read | Action::Write | Action::Manage => {}
        Action::Administer => layout::require_admin(user)?,
        Action::ManageUsers => {
            layout::require_admin(user).or_else(|_| deny("only administrators manage users"))?
        }
    }
    if scope.covers(action, path) { Ok(()) } else { deny("this is outside the scope of your credential") }
}
