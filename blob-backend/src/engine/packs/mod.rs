//! Packs: the immutable files that hold chunks.

mod chunk;
pub(crate) mod chunk_index;
pub(crate) mod format;
mod in_flight;
mod packer;
pub(crate) mod presence;
pub(crate) mod reader;
pub(crate) mod registry;

pub(crate) use chunk::{ChunkRef, ChunkToStore, LocatedChunk, Location};
pub(crate) use in_flight::{NewChunk, PacksInUse};
pub(crate) use packer::Packer;
pub(crate) use presence::{CheckedPacks, Readable};
pub(crate) use reader::{PackReader, ReadRoute, VerifiedChunk};
pub(crate) use registry::{PackRecord, WrittenPack};
