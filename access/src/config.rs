//! The settings that hold for every protocol.

use std::{sync::Arc, time::Duration};

use blobferry_certs::{Dn, LocalCa, Site};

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
    /// The subjects of the hosts, beside this one, that may log in for any user.
    pub front_ends: Vec<Dn>,
    /// Whether users may have the server exchange data with a host that is not theirs and does not
    /// prove who it is. See [`AddressRules`](crate::AddressRules).
    pub allow_third_hosts: bool,
    /// How often the accounts of open sessions are read again, to learn that another server of the
    /// cluster has removed a user or revoked their certificates.
    pub revocation_interval: Duration,
    /// Counts and waits.
    pub limits: Limits,
}

impl Config {
    /// No administrators, no anonymous users, and the default limits.
    pub fn new(site: Site) -> Self {
        Self {
            site,
            admins: Vec::new(),
            ca: None,
            anonymous: false,
            front_ends: Vec::new(),
            allow_third_hosts: false,
            revocation_interval: Duration::from_secs(5),
            limits: Limits::default(),
        }
    }

    pub(crate) fn is_admin(&self, account: &str) -> bool {
        self.admins.iter().any(|admin| admin == account)
    }
}

/// What clients may ask of the server, over all protocols together.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Connections at one time.
    pub connections: usize,
    /// Sessions of one account at one time. Anonymous clients count as one account.
    pub user_connections: usize,
    /// Wrong passwords on one connection.
    pub login_attempts: u32,
    /// From the connection to the end of login.
    pub login_timeout: Duration,
    /// For one call to the backend. Calls that take as long as the data is large have no limit.
    pub storage_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 1024,
            user_connections: 768,
            login_attempts: 3,
            login_timeout: Duration::from_secs(60),
            storage_timeout: Duration::from_secs(600),
        }
    }
}
