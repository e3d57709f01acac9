//! A lazy local mirror of a VM image in a Blobferry repository.
//!
//! A [`Mirror`] reads one pinned version on demand, through a [`Cache`] that all mirrors of a host
//! share. Writes stay in a state folder until a commit publishes them as one new version.
//!
//! ```no_run
//! use blobferry_client::{Options, Url};
//! use blobferry_vm_mirror::{Cache, Commit, Mirror, Remote, Settings};
//!
//! # async fn customise() -> blobferry_client::Result<()> {
//! let url: Url = "gsiftp://images.example.org/~/vm.raw".parse()?;
//! let remote = Remote::new(&url, Options::discover, Remote::DEFAULT_PATIENCE);
//! let cache = Cache::open(&Cache::default_folder()?, Cache::DEFAULT_LIMIT)?;
//! let mirror = Mirror::open(remote, Settings::new(url, cache).state("vm.state")).await?;
//! mirror.write(440, "disk".into()).await?;
//! println!("version {}", mirror.commit(&Commit::default().message("new signature")).await?.version);
//! mirror.close().await
//! # }
//! ```

mod base;
mod cache;
mod commit;
mod control;
mod disk;
mod extents;
mod folder_commands;
pub mod fuse;
mod lock;
mod mirror;
pub mod nbd;
mod open;
mod overlay;
mod pieces;
mod pin;
mod prefetch;
mod remote;
mod size;
mod state;

pub use cache::Cache;
pub use commit::{Commit, Committed};
pub use extents::Extent;
pub use folder_commands::{commit, discard};
pub use mirror::Mirror;
pub use open::Settings;
pub use remote::Remote;
