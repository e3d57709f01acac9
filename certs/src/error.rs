//! The crate's errors. Each message is one line and names its cause in full.

use std::io;
use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use x509_parser::time::ASN1Time;

use crate::Dn;

/// Why a certificate chain was refused. `subject` is the certificate at fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum ChainError {
    #[error("no certificate was presented")]
    Empty,
    #[error("the certificate chain is longer than the limit of {limit}")]
    TooLong { limit: usize },
    #[error("malformed certificate: {reason}")]
    Malformed { reason: String },
    #[error("certificate {subject} expired on {}, {}", date(*.at), by_the_clock())]
    Expired { subject: Dn, at: SystemTime },
    #[error("certificate {subject} is not yet valid: it starts on {}, {}; a clock is wrong", date(*.from), by_the_clock())]
    NotYetValid { subject: Dn, from: SystemTime },
    #[error("unknown CA: certificate {subject} was issued by {issuer}, which is not trusted")]
    UnknownCa { subject: Dn, issuer: Dn },
    #[error("bad signature: certificate {subject} was not signed by the key of {issuer}")]
    BadSignature { subject: Dn, issuer: Dn },
    #[error("certificate {subject} is signed with a weak or unsupported algorithm ({algorithm})")]
    UnsupportedSignature { subject: Dn, algorithm: String },
    #[error("weak key: certificate {subject} has a {bits}-bit RSA key, and 2048 bits are required")]
    WeakKey { subject: Dn, bits: usize },
    #[error("certificate {subject} has the unknown critical extension {oid}")]
    UnknownCriticalExtension { subject: Dn, oid: String },
    #[error("certificate {subject} was signed by {issuer}, which is not a CA")]
    IssuerNotCa { subject: Dn, issuer: Dn },
    #[error("{subject} is a CA certificate, which can neither log in nor sign a proxy")]
    CaAsIdentity { subject: Dn },
    #[error("the chain below {subject} exceeds its path length constraint of {limit}")]
    PathTooLong { subject: Dn, limit: u32 },
    #[error("certificate {subject} holds a name outside the name constraints of {issuer}")]
    NameNotPermitted { subject: Dn, issuer: Dn },
    #[error("the key usage of certificate {subject} does not allow {needed}")]
    KeyUsage { subject: Dn, needed: &'static str },
    #[error("the subject of proxy {subject} is not that of its signer {issuer} plus one CN")]
    ProxyName { subject: Dn, issuer: Dn },
    #[error("proxy {subject} breaks RFC 3820: {reason}")]
    InvalidProxy { subject: Dn, reason: &'static str },
    #[error("proxy {subject} has the policy {policy}, which does not pass on its signer's identity")]
    ProxyPolicy { subject: Dn, policy: String },
    #[error("proxy {subject} is not limited, but was signed by a limited proxy")]
    LimitedSigner { subject: Dn },
    #[error("{subject} is a legacy proxy; make an RFC 3820 one with `grid-proxy-init -rfc`")]
    LegacyProxy { subject: Dn },
    #[error("certificate {subject} was revoked by {issuer}")]
    Revoked { subject: Dn, issuer: Dn },
    #[error("the revocation list (CRL) of {issuer} expired on {}, {}", date(*.at), by_the_clock())]
    CrlExpired { issuer: Dn, at: SystemTime },
    #[error("the revocation list (CRL) of {issuer} is not yet valid: it starts on {}, {}; a clock is wrong", date(*.from), by_the_clock())]
    CrlNotYetValid { issuer: Dn, from: SystemTime },
    #[error("the revocation list (CRL) of {issuer} does not have that CA's signature")]
    CrlSignature { issuer: Dn },
    #[error(
        "the revocation list (CRL) of {issuer} is a delta, is partial, or has an unknown critical extension"
    )]
    CrlPartial { issuer: Dn },
    #[error("the signing policy of {issuer} does not allow the subject {subject}")]
    SigningPolicy { subject: Dn, issuer: Dn },
    #[error("certificates of {issuer} cannot be checked, since its file {file} is unusable: {reason}")]
    DamagedCaFile { issuer: Dn, file: String, reason: String },
}

/// Why a credential, CA folder or grid-mapfile could not be loaded.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum LoadError {
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("{origin}: {reason}")]
    Invalid { origin: String, reason: String },
    #[error("the private key {0} is open to other users; run `chmod 600 {0}`", path.display())]
    KeyExposed { path: PathBuf },
    #[error("no credential found: set X509_USER_PROXY, or X509_USER_CERT and X509_USER_KEY")]
    NoCredential,
    #[error("no folder of trusted CAs found: set X509_CERT_DIR")]
    NoTrustStore,
}

impl LoadError {
    pub(crate) fn invalid(origin: impl ToString, reason: impl ToString) -> Self {
        Self::Invalid { origin: origin.to_string(), reason: reason.to_string() }
    }
}

/// Why a login or a data channel handshake failed. The connection cannot be used afterwards.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum GsiError {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error("the certificate {subject} is not a host certificate for {host}; it names: {names}")]
    WrongHost { host: String, subject: Dn, names: String },
    #[error("the peer is {found}, but {expected} was expected")]
    WrongPeer { expected: Dn, found: Dn },
    #[error("unusable data channel credential: {0}")]
    DataCredential(String),
    #[error("delegation failed: {0}")]
    Delegation(String),
    #[error("GSI protocol error: {0}")]
    Protocol(&'static str),
    #[error("TLS error: {0}")]
    Tls(String),
    #[error("the connection failed during the handshake: {0}")]
    Io(io::Error),
}

impl GsiError {
    pub(crate) fn tls(error: gsi_rustls::Error) -> Self {
        Self::Tls(error.to_string())
    }

    pub(crate) fn delegation(reason: impl ToString) -> Self {
        Self::Delegation(reason.to_string())
    }
}

/// Why the local CA could not be opened or could not issue a certificate.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum CaError {
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Load(#[from] LoadError),
    #[error("{name:?} cannot be put in a certificate: {reason}")]
    InvalidName { name: String, reason: &'static str },
    #[error("cannot make a certificate: {0}")]
    Issue(String),
}

impl CaError {
    pub(crate) fn issue(reason: impl ToString) -> Self {
        Self::Issue(reason.to_string())
    }
}

/// For a fault of time. The message may be read on the other machine, so it does not say "here".
fn by_the_clock() -> String {
    format!("and the clock of the machine that checked it says {}", date(SystemTime::now()))
}

pub(crate) fn date(time: SystemTime) -> String {
    let seconds = time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
    match ASN1Time::from_timestamp(seconds.cast_signed()) {
        Ok(time) => time.to_string(),
        Err(_) => format!("second {seconds} of the epoch"),
    }
}
