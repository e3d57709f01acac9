//! GSI over TLS. rustls 0.24 stays inside this module, out of every public signature.

mod config;
mod data;
mod login;
mod session;
mod stream;
mod verifier;

pub use config::TlsVersions;
pub use data::{DataSecurity, Role};
pub use login::{Acceptor, Context, Handshake, Initiator, Step};
pub use stream::TlsStream;

/// Sent by a TLS 1.3 acceptor, whose handshake would otherwise end without a word from it.
const ACCEPTED: &[u8] = b"\0";
/// The initiator's choice after the handshake.
const DELEGATE: &[u8] = b"D";
const NO_DELEGATION: &[u8] = b"0";
