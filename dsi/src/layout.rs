//! The top of the namespace, and who may do what in it. Every bundled backend follows it.
//!
//! `/home/USER` is private to that user. `/public` is read by everyone and written by
//! administrators, who also reach every home. `/`, `/home` and these folders themselves are fixed.

pub use crate::path::VERSIONS;
use crate::{Error, ErrorKind, Result, StorePath, User};

/// The name of the folder of homes.
pub const HOMES: &str = "home";
/// The name of the folder that every user may read.
pub const PUBLIC: &str = "public";
/// The owner shown for what lies outside every home.
pub const SYSTEM_OWNER: &str = "root";

/// What a user wants to do with a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Describe, list or read it.
    Read,
    /// Create, change, move or remove it.
    Write,
}

/// The user's private folder; `/public` for an anonymous one.
pub fn home(user: &User) -> Result<StorePath> {
    if user.is_anonymous() {
        return StorePath::root().join(PUBLIC);
    }
    StorePath::root().join(HOMES)?.join(user.name())
}

/// The user in whose home `path` lies, if any.
pub fn home_owner(path: &StorePath) -> Option<&str> {
    let mut names = path.names();
    names.next().filter(|top| *top == HOMES).and(names.next())
}

/// Whether `path` lies where users create and remove entries: inside a home or `/public`.
pub fn is_changeable(path: &StorePath) -> bool {
    match path.names().next() {
        Some(HOMES) => path.names().count() > 2,
        Some(PUBLIC) => path.names().count() > 1,
        _ => false,
    }
}

/// Whether `user` may create and remove entries in the folder `path`, or change the file `path`.
pub fn is_writable(user: &User, path: &StorePath) -> bool {
    match home_owner(path) {
        Some(owner) => user.is_admin() || (owner == user.name() && !user.is_anonymous()),
        None => user.is_admin() && path.names().next() == Some(PUBLIC),
    }
}

/// Refuses a user who is no administrator.
pub fn require_admin(user: &User) -> Result<()> {
    let refusal = || Error::new(ErrorKind::PermissionDenied, "only administrators can do this");
    user.is_admin().then_some(()).ok_or_else(refusal)
}

/// Refuses an access that the layout does not allow, without telling whether the path exists.
pub fn check(user: &User, path: &StorePath, access: Access) -> Result<()> {
    let owner = home_owner(path);
    let why = if user.is_anonymous() && (access != Access::Read || path.names().next() == Some(HOMES)) {
        "anonymous users can only read /public".to_owned()
    } else if owner.is_some_and(|owner| owner != user.name()) && !user.is_admin() {
        "it is in another user's home".to_owned()
    } else if access == Access::Read {
        return Ok(());
    } else if user.is_admin() && owner.is_some() && !is_changeable(path) {
        "homes are fixed, and only users have one; `blobferry user add` or the grid-mapfile makes a user"
            .to_owned()
    } else if !is_changeable(path) {
        format!("the top folders are fixed; store files below {}", home(user)?)
    } else if !is_writable(user, path) {
        "only administrators write to /public".to_owned()
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::PermissionDenied, why))
}
