//! Opening, upgrading, backing up, restoring, recovering and migrating a store.

mod backup;
mod create;
mod data_folder;
pub(crate) mod migration;
mod moved_chunks;
mod open;
mod rebuild;
pub(crate) mod recovery;
mod tasks;
mod upgrade;
