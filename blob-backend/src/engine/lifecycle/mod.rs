//! Opening, upgrading, backing up, restoring, recovering and migrating a store.

mod backup;
mod data_folder;
pub(crate) mod migration;
mod moved_chunks;
mod open;
pub(crate) mod rebuild;
pub(crate) mod recovery;
mod tasks;
mod upgrade;
