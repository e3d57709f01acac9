//! Opening, upgrading, backing up, restoring, recovering and migrating a store.

pub(crate) mod backup;
mod blob_store;
mod create;
mod data_folder;
pub(crate) mod embedded_catalog;
pub(crate) mod migration;
mod moved_chunks;
pub(crate) mod open;
mod readmission;
mod rebuild;
pub(crate) mod recovery;
pub(crate) mod restore;
mod tasks;
mod unfinished;
mod upgrade;

pub(crate) use blob_store::BlobStore;
