//! Garbage collection: freeing trees and chunks, then compacting and removing packs.

mod collector;
mod compaction;
mod removal;
mod review;

pub(crate) use collector::Effort;
pub(crate) use review::Standard;
