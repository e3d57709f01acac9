//! Garbage collection: freeing trees and chunks, then compacting and removing packs.

mod collector;
mod compaction;
mod mode;
mod removal;
mod replica_policy;
mod review;

pub(crate) use collector::Collector;
pub(crate) use compaction::Compactor;
pub(crate) use mode::CollectMode;
pub(crate) use removal::PackRemover;
pub(crate) use review::PackReview;
