//! The settings of a server.

use std::{net::IpAddr, ops::RangeInclusive, sync::Arc, time::Duration};

use blobferry_certs::{LocalCa, Site};

/// Who the server is, and whom it serves.
#[derive(Debug)]
#[non_exhaustive]
pub struct Config {
    /// The host certificate, the CAs whose users may log in, and the accounts of those users.
    pub site: Site,
    /// The accounts that are administrators.
    pub admins: Vec<String>,
    /// The CA with which administrators issue and revoke certificates. The site must trust it.
    pub ca: Option<Arc<LocalCa>>,
    /// Whether anyone may read `/public`, as the user `anonymous`.
    pub anonymous: bool,
    /// The time between the 111 and 112 markers of a MODE E upload.
    pub marker_interval: Duration,
    /// Where data connections run, and what they must prove.
    pub data: DataPolicy,
    /// `HOST:PORT` of the servers over the same store that move the data of striped transfers. This
    /// one may be among them. They are trusted with users' delegated credentials.
    pub data_nodes: Vec<String>,
    /// The subjects of the hosts, beside this one, that may use it as a data node for any user.
    pub front_ends: Vec<blobferry_certs::Dn>,
    /// Sizes, counts and waits.
    pub limits: Limits,
}

impl Config {
    /// No administrators, markers every 5 seconds, and the default limits.
    pub fn new(site: Site) -> Self {
        let marker_interval = Duration::from_secs(5);
        Self {
            site,
            admins: Vec::new(),
            ca: None,
            anonymous: false,
            marker_interval,
            data: DataPolicy::default(),
            data_nodes: Vec::new(),
            front_ends: Vec::new(),
            limits: Limits::default(),
        }
    }

    /// The settings that are not particular to FTP.
    pub(crate) fn for_access(&self) -> blobferry_access::Config {
        let mut access = blobferry_access::Config::new(self.site.clone());
        access.admins = self.admins.clone();
        access.ca = self.ca.clone();
        access.anonymous = self.anonymous;
        access.front_ends = self.front_ends.clone();
        access.allow_third_hosts = self.data.allow_third_hosts;
        access.revocation_interval = self.marker_interval;
        access.limits.connections = self.limits.connections;
        access.limits.user_connections = self.limits.user_connections;
        access.limits.login_attempts = self.limits.login_attempts;
        access.limits.login_timeout = self.limits.login_timeout;
        access.limits.storage_timeout = self.limits.storage_timeout;
        access
    }
}

/// The site's rules for data connections.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DataPolicy {
    /// The ports to listen on; `None` takes any free one.
    pub ports: Option<RangeInclusive<u16>>,
    /// The address that PASV and SPAS name, in place of the one that the client reached.
    pub address: Option<IpAddr>,
    /// Refuse transfers and listings that are not encrypted.
    pub require_encryption: bool,
    /// Allow unauthenticated data connections with hosts other than the client's, except to anonymous users.
    pub allow_third_hosts: bool,
    /// List GETPUT in FEAT. Globus clients then save a round trip for each file, but reuse no connection.
    pub offer_getput: bool,
    /// Offer QUIC, on the UDP port that has the number of the control port. On by default.
    pub quic: bool,
}

impl Default for DataPolicy {
    fn default() -> Self {
        Self {
            ports: None,
            address: None,
            require_encryption: false,
            allow_third_hosts: false,
            offer_getput: false,
            quic: true,
        }
    }
}

/// What a client may ask of the server. Timeouts after login measure stalls, not duration.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Control connections at one time.
    pub connections: usize,
    /// Control connections of one account at one time. Anonymous clients count as one account.
    pub user_connections: usize,
    /// Wrong passwords on one connection.
    pub login_attempts: u32,
    /// Bytes in a command line, as it is on the wire.
    pub line_len: usize,
    /// Bytes of command lines that wait behind a running transfer.
    pub queued_len: usize,
    /// Data connections of one transfer.
    pub streams: usize,
    /// Receive buffers of 1 MiB in use by all uploads together; as many again are kept for reuse.
    pub receive_buffers: usize,
    /// From the connection to the end of login.
    pub login_timeout: Duration,
    /// From a reply to the next command.
    pub idle_timeout: Duration,
    /// For a client that moves no data, or takes no reply.
    pub stall_timeout: Duration,
    /// For one call to the backend, checksums excepted.
    pub storage_timeout: Duration,
    /// For running transfers to finish at shutdown.
    pub drain_timeout: Duration,
    /// After that, for uploads that have arrived whole to be published.
    pub shutdown_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        let shared = blobferry_access::Limits::default();
        Self {
            connections: shared.connections,
            user_connections: shared.user_connections,
            login_attempts: shared.login_attempts,
            line_len: 64 << 10,
            queued_len: 256 << 10,
            streams: 64,
            receive_buffers: 16,
            login_timeout: shared.login_timeout,
            idle_timeout: Duration::from_secs(600),
            stall_timeout: Duration::from_secs(300),
            storage_timeout: shared.storage_timeout,
            drain_timeout: Duration::from_secs(60),
            shutdown_timeout: Duration::from_secs(10),
        }
    }
}
