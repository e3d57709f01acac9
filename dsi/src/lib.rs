//! The data storage interface (DSI): what the server needs from a place that keeps files.
//!
//! A [`Backend`] gives each logged-in [`User`] a [`Storage`] handle. Files are read through a
//! [`Reader`], which is fixed on one state of the file, and written through an [`Upload`], which
//! publishes all of its bytes or none.

mod accounts;
mod checksum;
pub mod conformance;
mod deltas;
mod error;
mod folder_lock;
mod keys;
pub mod layout;
mod listing;
mod metadata;
mod path;
mod posix;
mod reader;
pub mod records;
mod registry;
mod removal;
mod storage;
mod stripes;
mod upkeep;
mod upload;
mod user;
mod versioned;

pub use accounts::Accounts;
pub use checksum::{Algorithm, Hasher, digest_range};
pub use deltas::{ChunkReader, DeltaUpload, Deltas, EncodedChunk, MAX_HINT_LEN, MappedChunk, Part};
pub use error::{Conflict, Error, ErrorKind, Result};
#[doc(hidden)]
pub use folder_lock::FolderLock;
pub use keys::{Depth, KeyEntry, list_keys};
pub use listing::Listing;
#[doc(hidden)]
pub use listing::first_entries_after;
pub use metadata::{DirEntry, FileKind, Metadata};
pub use path::StorePath;
pub use posix::PosixBackend;
pub use reader::{Reader, stream_range};
pub use registry::Registry;
pub use removal::remove_tree;
pub use storage::{Backend, MAX_PUT_LEN, Storage, check_put};
pub use stripes::{Stripe, StripedUpload, Stripes};
pub use upkeep::{
    Collected, ProviderInfo, ProviderState, Quota, ScrubReport, StoreUsage, Upkeep, Usage, VersionList,
};
pub use upload::{ByteRanges, Coverage, MAX_FILE_SIZE, Unfinished, Upload, UploadOptions, WriteMode};
pub use user::User;
pub use versioned::{FileStatus, Placement, Policy, Share, Terms, VersionInfo, Versioned, shares_after};
