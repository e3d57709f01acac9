//! A versioned, deduplicating blob store, and the storage backend over it.
//!
//! The engine knows blobs and versions; the namespace gives them paths. Both keep their records
//! in one catalog, so a name and its content change in one transaction.
//!
//! Imports go one way: `api`, `backend`, `namespace`, `engine`, `provider`, `catalog`, and then the helpers.

mod api;
mod backend;
mod catalog;
mod config;
mod disk;
mod encoding;
mod engine;
mod errors;
mod master_key;
mod namespace;
mod provider;
mod random;
mod recover;
mod remote;
mod reports;
#[cfg(test)]
mod tests;
mod threads;

pub use api::{Engine, WriteOptions};
pub use backend::BlobBackend;
pub use blobferry_chunker::{ChunkSize, InvalidChunkSize};
pub use config::{Config, PlacementStrategy};
pub use engine::blobs::records::BlobId;
pub use master_key::MasterKey;
pub use recover::{RecoverOptions, Recovered};
