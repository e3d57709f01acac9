use std::collections::HashSet;
use std::fmt;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::pace::Pace;
use crate::{Credential, Result, TlsVersions, TrustStore};

/// How a [`Client`](crate::Client) logs in and moves data. Cheap to clone.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) credential: Credential,
    pub(crate) trust: TrustStore,
    pub(crate) streams: Option<usize>,
    pub(crate) encrypt: bool,
    pub(crate) stripe: bool,
    pub(crate) quic: bool,
    /// The routes on which QUIC has failed, and is not tried again.
    pub(crate) without_quic: Arc<Mutex<HashSet<String>>>,
    pub(crate) notices: Notices,
    pub(crate) delegate: bool,
    pub(crate) tls_versions: TlsVersions,
    pub(crate) timeout: Duration,
    pub(crate) pace: Pace,
}

impl Options {
    /// The most parallel streams of a transfer.
    pub const MAX_STREAMS: usize = 64;

    /// Logs in with `credential` to servers that `trust` vouches for, and encrypts all data.
    pub fn new(credential: Credential, trust: TrustStore) -> Self {
        Self {
            credential,
            trust,
            streams: None,
            encrypt: true,
            stripe: false,
            quic: false,
            without_quic: Arc::default(),
            notices: Notices(Arc::new(|_| ())),
            delegate: true,
            tls_versions: TlsVersions::Any,
            timeout: Duration::from_mins(2),
            pace: Pace::default(),
        }
    }

    /// Finds the credential and the CAs as Globus tools do. It blocks while it reads their files.
    pub fn discover() -> Result<Self> {
        Ok(Self::new(Credential::discover()?, TrustStore::discover()?))
    }

    /// The number of parallel streams, cut to 1 to [`MAX_STREAMS`](Self::MAX_STREAMS).
    ///
    /// A delta transfer uses 16 at most, and a download into a pipe one.
    /// Unless set, an upload has from 1 to 16, by its size and the round trip time. A download has
    /// one: to download on several over TCP, the server has to connect to the client, which NAT and
    /// firewalls prevent.
    pub fn streams(self, streams: usize) -> Self {
        Self { streams: Some(streams.clamp(1, Self::MAX_STREAMS)), ..self }
    }

    /// If false, data connections are authenticated, but their bytes can be read and changed on the way.
    pub fn encrypt(self, encrypt: bool) -> Self {
        Self { encrypt, ..self }
    }

    /// Whether transfers use all the data nodes of a server. They must be able to connect to this
    /// host for a download.
    pub fn stripe(self, stripe: bool) -> Self {
        Self { stripe, ..self }
    }

    /// Whether data goes over QUIC, which is always encrypted. Where that fails it goes over TCP,
    /// with a [notice](Self::on_notice). Striped transfers do not use it.
    pub fn quic(self, quic: bool) -> Self {
        Self { quic, ..self }
    }

    /// Gets a printable line about each retry, each resume that is given up, and each fallback.
    pub fn on_notice(self, notify: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self { notices: Notices(Arc::new(notify)), ..self }
    }

    /// If false, the server gets no proxy. Logins are then quicker, but transfers and listings fail.
    pub fn delegate(self, delegate: bool) -> Self {
        Self { delegate, ..self }
    }

    /// The TLS versions to offer.
    pub fn tls_versions(self, tls_versions: TlsVersions) -> Self {
        Self { tls_versions, ..self }
    }

    /// How long the server may stay silent, or a transfer stall; two minutes unless set.
    ///
    /// A checksum, and the sync at the end of an upload, may take 30 times as long.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Caps the bytes per second of all uploads and downloads that use these options or their clones.
    /// A copy between servers then passes through this host.
    pub fn limit_rate(self, bytes_per_second: NonZeroU64) -> Self {
        Self { pace: Pace::new(bytes_per_second), ..self }
    }

    pub(crate) fn long_timeout(&self) -> Duration {
        self.timeout.saturating_mul(30)
    }
}

#[derive(Clone)]
pub(crate) struct Notices(Arc<dyn Fn(&str) + Send + Sync>);

impl Notices {
    pub(crate) fn give(&self, text: impl fmt::Display) {
        (self.0)(&blobferry_ftp_proto::visible(&text.to_string()));
    }
}

impl fmt::Debug for Notices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Notices")
    }
}
