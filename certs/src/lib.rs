//! The Grid Security Infrastructure (GSI), as GridFTP uses it.
//!
//! - [`Credential`], [`TrustStore`] and [`GridMap`] are what a site keeps on disk, and a [`Site`]
//!   follows them as they change.
//! - [`LocalCa`] issues certificates where there is no site CA.
//!
//! The handshakes and the protection of connections serve the other Blobferry crates, and are hidden.

mod alt_name;
mod ca;
mod ca_folder;
mod certificate;
mod chain;
mod credential;
mod crl;
mod error;
mod files;
mod ftps;
mod gridmap;
mod gsi;
mod host_name;
mod key_holder;
mod name;
mod pem;
mod policy;
mod private_key;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod proxy;
mod proxy_info;
#[doc(hidden)]
pub mod quic;
#[doc(hidden)]
pub mod service;
mod site;
#[cfg(test)]
mod tests;
mod trust;

#[doc(hidden)]
pub use ca::ClusterCas;
pub use ca::{CredentialFiles, IssuedCertificate, LocalCa, PendingCertificate};
pub use chain::Peer;
pub use credential::Credential;
pub use error::{CaError, ChainError, GsiError, LoadError};
#[doc(hidden)]
pub use files::write_atomically;
#[doc(hidden)]
pub use ftps::{FtpsSession, FtpsStream};
pub use gridmap::GridMap;
pub use gsi::TlsVersions;
#[doc(hidden)]
pub use gsi::{Acceptor, Context, DataSecurity, Handshake, Initiator, Role, Step, TlsStream};
pub use name::{Dn, InvalidDn};
pub use rustls_pki_types::CertificateDer;
pub use site::{Reload, Site, SiteFiles, SiteState};
pub use trust::TrustStore;
