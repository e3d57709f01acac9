//! Packs: the immutable files that hold chunks.

pub(crate) mod chunk_index;
pub(crate) mod format;
mod in_flight;
mod packer;
mod presence;
mod reader;
pub(crate) mod registry;

pub(crate) use chunk_index::Location;
pub(crate) use in_flight::{NewChunk, PacksInUse};
pub(crate) use packer::{Encoded, Packer};
pub(crate) use presence::{CheckedPacks, Readable};
pub(crate) use reader::{Located, Places, Route};
pub(crate) use registry::{PackRecord, Written};
