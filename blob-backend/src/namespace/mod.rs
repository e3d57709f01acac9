//! The namespace: folders, and files that name blobs.
//!
//! Its functions run inside a catalog snapshot or transaction, on behalf of one user, and check
//! that user's rights in the same state that they read or change.

mod accounts;
pub(crate) mod attempts;
pub(crate) mod change;
mod entry;
mod handle;
pub(crate) mod history;
pub(crate) mod images;
pub(crate) mod listing;
mod make_room;
mod pinned;
pub(crate) mod place;
pub(crate) mod policy;
pub(crate) mod propagation;
pub(crate) mod purge;
mod purged;
pub(crate) mod quota;
pub(crate) mod rename;
pub(crate) mod resolve;
mod rights;
mod rules;
pub(crate) mod shares;
mod shortfall;
mod slots;
mod trash;
pub(crate) mod upkeep;
pub(crate) mod usage;
mod walk;
pub(crate) mod write;

pub(crate) use handle::Namespace;
pub(crate) use listing::Cursor;
pub(crate) use place::name_of;
pub(crate) use propagation::PendingPropagation;
pub(crate) use rename::Renamed;
