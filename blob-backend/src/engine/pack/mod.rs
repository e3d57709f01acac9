//! Packs: the immutable files that hold chunks.

pub(super) mod fetch;
mod format;
mod packer;
pub(super) mod presence;
pub(super) mod registry;
mod removal;
pub(super) mod review;
mod ticket;

pub(crate) use format::MAX_CHUNKS;
pub(super) use packer::{Encoded, Packer};
pub(super) use ticket::{NewChunk, PacksInUse};
