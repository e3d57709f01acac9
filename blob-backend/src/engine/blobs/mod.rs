//! Blobs and their versions as catalog records: publishing, deleting, leasing and charging for them.

pub(crate) mod content_index;
pub(crate) mod deletion;
pub(crate) mod hints;
pub(crate) mod leases;
pub(crate) mod ledger;
pub(crate) mod queries;
pub(crate) mod records;
pub(crate) mod replication;
mod transactions;
pub(crate) mod versions;

pub(crate) use records::{BlobId, Content, Note, Published, Version};
pub(crate) use transactions::{Overdraft, Transactions};
