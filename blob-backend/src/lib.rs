//! A versioned, deduplicating blob store, and the storage backend over it.
//!
//! The engine knows blobs and versions; the namespace gives them paths. Both keep their records
//! in one catalog, so a name and its content change in one transaction.

mod api;
mod backend;
mod catalog;
mod config;
mod disk;
mod encoding;
mod engine;
mod namespace;
mod provider;
mod recover;
mod remote;
#[cfg(test)]
mod tests;

use std::{io, thread::JoinHandle};

use blobferry_dsi::{Error, ErrorKind, Result, VersionList};

pub use api::{Engine, WriteOptions};
pub use backend::BlobBackend;
pub use blobferry_chunker::{ChunkSize, InvalidChunkSize};
pub use config::{Config, PlacementStrategy};
pub use engine::{blobs::versions::BlobId, repository::cipher::MasterKey};
pub use recover::{RecoverOptions, Recovered};

fn closed() -> Error {
    Error::new(ErrorKind::Unavailable, "the store is shutting down")
}

/// A failure of the store's own files. Unlike [`Error::io`], it never passes for a fault in the
/// user's path.
fn disk_error(action: &str, error: &io::Error) -> Error {
    let kind = if is_disk_full(error) { ErrorKind::NoSpace } else { ErrorKind::Unavailable };
    Error::new(kind, format!("{action}: {error}"))
}

fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether the store failed, as opposed to refusing a request.
fn is_failure(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Damaged | ErrorKind::NoSpace)
}

fn add_bytes(total: u64, more: u128) -> u64 {
    total.saturating_add(more.try_into().unwrap_or(u64::MAX))
}

/// Counts a version, and names it if the list has room.
fn list_version(list: &mut VersionList, number: u64, name: impl FnOnce() -> Result<String>) -> Result<()> {
    list.count += 1;
    if list.named.len() < VersionList::MAX_NAMED {
        list.named.push((name()?, number));
    }
    Ok(())
}

fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let thread = std::thread::Builder::new().name(name.to_owned()).spawn(work);
    thread.map_err(|error| disk_error("cannot start a thread", &error))
}

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than fail to give random bytes");
    bytes
}
