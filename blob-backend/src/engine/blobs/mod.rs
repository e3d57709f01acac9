//! Blobs and their versions as catalog records: publishing, deleting, leasing and charging for them.

pub(crate) mod content_index;
pub(crate) mod deletion;
pub(crate) mod hints;
pub(crate) mod leases;
pub(crate) mod ledger;
pub(crate) mod queries;
pub(crate) mod replication;
pub(crate) mod versions;

pub(crate) use ledger::Overdraft;
pub(crate) use versions::{BlobId, Content, Note, Published, Version};
