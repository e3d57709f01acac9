//! The journal: the catalog's commits, kept on every provider, so that the providers alone can
//! rebuild the repository.
//!
//! Commits go from the catalog's outbox into a chain of segments, and checkpoints let old segments
//! go. Claims say which database owns the providers. Everything here blocks.

mod admission;
mod checkpoint;
mod copies;
mod index;
mod listing;
mod live_copy;
mod maintenance;
mod object;
mod ownership;
mod parts;
mod repair;
pub(crate) mod replay;
pub(crate) mod scratch;
mod ship;
pub(crate) mod state;

pub(crate) use admission::{Admission, AdmitOutcome};
pub(crate) use copies::JournalCopies;
pub(crate) use live_copy::LiveCopy;
pub(crate) use maintenance::JournalMaintenance;
pub(crate) use ownership::Ownership;
pub(crate) use parts::Journal;
pub(crate) use replay::ReadableEnd;
pub(crate) use ship::Shipper;
