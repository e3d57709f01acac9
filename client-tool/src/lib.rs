//! An async GridFTP client, for Blobferry and for the Globus server.
//!
//! A [`Client`] is one login. A [`Copier`] runs whole jobs: trees, third-party copies, sync and resume.
//!
//! ```no_run
//! use blobferry_client::{Client, Options, Progress, Url};
//!
//! # async fn publish() -> blobferry_client::Result<()> {
//! let url: Url = "gsiftp://images.example.org/~/debian.raw".parse()?;
//! let mut client = Client::connect(&url, Options::discover()?.streams(8)).await?;
//! client.upload("debian.raw".as_ref(), url.path(), &Progress::default()).await?;
//! println!("now at version {:?}", client.stat(url.path()).await?.version);
//! # Ok(()) }
//! ```
//!
//! A Blobferry server also clones, compares and deletes versions:
//!
//! ```no_run
//! use blobferry_client::{Client, ErrorKind, Terms};
//!
//! # async fn provision(client: &mut Client) -> blobferry_client::Result<()> {
//! match client.clone_file("/public/debian.raw", "vm-7.raw", &Terms::default().expect_version(0)).await {
//!     Err(error) if error.kind() == ErrorKind::Conflict => println!("that disk exists already"),
//!     made => println!("a disk of {} bytes", made?.size),
//! }
//! # Ok(()) }
//! ```

mod accounts;
mod client;
mod control;
mod copier;
mod delta;
mod descriptor;
mod digest;
mod entry;
mod error;
mod extension;
mod held;
mod local;
mod namespace;
mod options;
mod pace;
mod pairs;
mod pipeline;
mod place;
mod progress;
mod session;
mod standard_input;
mod third_party;
mod transfer;
mod tree;
mod upkeep;
mod url;
mod versions;
mod write;

pub use accounts::Account;
pub use blobferry_certs::{Credential, TlsVersions, TrustStore};
pub use blobferry_ftp_proto::ProtocolError;
pub use blobferry_ftp_proto::delta::{Chunk, MappedChunk, Part};
pub use blobferry_ftp_proto::extension::records::{
    Access, Collected, Extent, Placement, Policies, Policy, Provider, Published, Quota, Reverted,
    ScrubReport, Share, Status, StoreUsage, Time, UnfinishedUpload, Usage, Version, VersionName,
};
pub use client::Client;
pub use copier::{Compare, Copier};
pub use delta::FetchedChunk;
pub use entry::{Entry, EntryKind};
pub use error::{Error, ErrorKind, Result};
pub use options::Options;
pub use pairs::Pair;
pub use place::Place;
pub use progress::Progress;
pub use transfer::Summary;
pub use url::Url;
pub use write::{Position, Terms};
