//! Reading the bytes and the chunks of one version.

pub(crate) mod chunk_map;
mod extent_data;
mod readers;
mod snapshot;

pub(crate) use readers::Readers;
pub(crate) use snapshot::Snapshot;
