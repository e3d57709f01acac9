//! Data providers are the places that keep immutable packs and the journal: folders and S3 buckets.

mod cache;
mod folder;
mod interface;
mod pack_id;
mod recent;
mod reserve;
mod s3;

pub(crate) use cache::Cache;
pub(crate) use folder::FolderProvider;
pub(crate) use interface::{
    JournalFolder, Leftover, LeftoverState, MAX_OBJECT, PACK_ALIGNMENT, Priority, Provider, is_archived,
};
pub(crate) use pack_id::PackId;
pub(crate) use s3::S3Provider;
