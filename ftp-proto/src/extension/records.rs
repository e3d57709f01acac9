//! What calls answer: the records that all protocols share, and one of GridFTP's own.

pub use blobferry_dsi::records::*;
use serde::{Deserialize, Serialize};

/// Where a session waits for its peer over QUIC.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rendezvous {
    /// `IP:PORT`.
    pub address: String,
    /// The TLS server name to ask for.
    pub name: String,
}
