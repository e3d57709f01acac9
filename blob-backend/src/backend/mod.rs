//! The storage interface over the namespace and the engine.

mod accounts;
mod blob_backend;
mod deltas;
mod files;
mod maintenance;
mod storage;
mod stripes;
mod upkeep;
mod user_storage;
mod versioned;

pub use blob_backend::BlobBackend;
pub(crate) use files::FileReader;
