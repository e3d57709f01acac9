//! The engine: blobs and their versions. It knows no paths and no users' rights.

pub(crate) mod blobs;
mod cluster;
mod journal;
pub(crate) mod lifecycle;
mod packs;
pub(crate) mod providers;
pub(crate) mod read;
pub(crate) mod reclaim;
pub(crate) mod repository;
mod scrub;
mod tree;
pub(crate) mod upload;
