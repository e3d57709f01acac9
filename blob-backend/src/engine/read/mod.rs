//! Reading the bytes and the chunks of one version.

mod chunk_map;
mod snapshot;

pub(crate) use snapshot::Snapshot;
