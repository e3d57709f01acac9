//! Storage in memory that fails, crashes or stalls at the call that a test chooses.

pub(super) mod boot;
mod catalog;
mod catalog_file;
mod disk;
mod files;
mod machine;
mod mount;

pub(super) use files::{Files, SyncCall};
pub(super) use machine::{Machine, Plan, Point, Trouble};
pub(super) use mount::Mount;
