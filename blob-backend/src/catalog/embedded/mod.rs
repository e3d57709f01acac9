//! The catalog in a folder of this machine: a write-ahead log in front of log-structured merge trees.
//!
//! A commit appends one record to the [`log`], syncs that, and puts its rows into the [`trees`]' memory. When
//! enough has gathered there, it is *flushed* to new files and the log is used again from its start. A thread
//! merges those files in the background; see [`compaction`].

mod ballast;
mod compaction;
mod database;
mod failure;
pub(crate) mod log;
mod record;
mod store;
#[cfg(test)]
mod tests;
mod trees;

pub(crate) use store::EmbeddedStore;
