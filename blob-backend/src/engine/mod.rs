//! The engine stores blobs and their versions. It knows no paths and no users' rights.
//!
//! Each folder imports only from those above it in this list:
//!
//! | Folder | Job |
//! |---|---|
//! | `repository` | Identity, format version, keys, counters and the expiry clock |
//! | `providers` | The set of data providers, their health, and placement on them |
//! | `journal` | The catalog's commits on the providers, and who owns those |
//! | `packs` | Writing and reading packs, and the chunk index |
//! | `tree` | The segment trees that map offsets to chunks |
//! | `blobs` | Blobs, versions, leases and charges |
//! | `read` | Reading one version |
//! | `upload` | From received bytes to a published version |
//! | `cluster` | Heartbeats, and providers that join or leave |
//! | `reclaim` | Garbage collection and compaction |
//! | `scrub` | Verifying all that is stored |
//! | `lifecycle` | Wiring the parts together; open, upgrade, backup, restore, recover and migrate |

pub(crate) mod blobs;
mod cluster;
pub(crate) mod journal;
pub(crate) mod lifecycle;
pub(crate) mod packs;
pub(crate) mod providers;
pub(crate) mod read;
pub(crate) mod reclaim;
pub(crate) mod repository;
mod scrub;
mod tree;
pub(crate) mod upload;
