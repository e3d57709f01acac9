//! The state that all protocols of one server share, and the way in to it.

use std::{net::SocketAddr, sync::Arc};

use blobferry_dsi::Backend;

use crate::{
    Audit, Authenticator, Config, Connection, Identity, Login, LoginError, Metrics,
    accounts::{Accounts, Hasher},
    connections::Connections,
    sessions::Sessions,
    storage::GuardedStorage,
    users::Users,
};

/// The only way from a protocol to the backend. Make one for a server, so that limits hold across its protocols.
pub struct AccessControl {
    config: Arc<Config>,
    authenticator: Authenticator,
    connections: Connections,
    users: Arc<Users>,
    metrics: Metrics,
}

impl AccessControl {
    /// Guards `backend`.
    pub fn new(config: Config, backend: Arc<dyn Backend>) -> Self {
        let (config, accounts, hasher) = (Arc::new(config), Accounts(backend.accounts()), Hasher::default());
        let metrics = Metrics::new(config.site.clone());
        let sessions =
            Sessions::new(config.limits.user_connections, accounts.clone(), config.revocation_interval);
        Self {
            authenticator: Authenticator {
                config: config.clone(),
                accounts: accounts.clone(),
                hasher: hasher.clone(),
            },
            connections: Connections::new(config.limits.connections, metrics.connections.clone()),
            users: Arc::new(Users { config: config.clone(), backend, accounts, hasher, sessions }),
            config,
            metrics,
        }
    }

    /// The settings that it was made with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// What the server counts.
    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    /// What checks credentials.
    pub fn authenticator(&self) -> &Authenticator {
        &self.authenticator
    }

    /// Counts a new connection from `peer`. `None` if the server is full: tell the client so, and close it.
    pub fn accept(&self, peer: SocketAddr) -> Option<Connection> {
        let accepted = self.connections.accept(peer);
        if accepted.is_none() {
            tracing::warn!(%peer, limit = self.config.limits.connections, "too many connections");
        }
        accepted
    }

    /// Opens a session on `connection`, and makes the user's home if this is their first.
    pub async fn log_in(
        &self,
        connection: &Connection,
        Identity { principal, subject, record }: Identity,
        audit: Audit,
    ) -> Result<Login, LoginError> {
        let (name, limits) = (principal.user.name(), &self.config.limits);
        let slot = self.users.sessions.open(name, record.as_ref().map_or(0, |record| record.epoch));
        let slot = slot.ok_or_else(|| {
            let limit = limits.user_connections;
            LoginError::Unavailable(format!("A user is limited to {limit} connections; try again later."))
        })?;
        // A removal between the check of the credential and now would have found no session to end.
        if self.authenticator.record(name).await? != record {
            return Err(LoginError::Refused("the account has just changed; try again".to_owned()));
        }
        let storage = self.users.backend.login(&principal.user).await;
        let storage = storage
            .map_err(|error| LoginError::Unavailable(format!("Cannot open the home folder: {error}")))?;
        connection.note_login();
        connection.span().record("user", name);
        tracing::info!(subject, "logged in");
        self.metrics.count_login(true);
        let metrics = self.metrics.clone();
        let storage =
            GuardedStorage::new(storage, principal.clone(), limits.storage_timeout, metrics.clone(), audit);
        Ok(Login { principal, storage: Arc::new(storage), slot, users: self.users.clone(), metrics })
    }

    /// Counts a connection that the protocol has ended before a login, for whatever reason.
    pub fn count_refused_login(&self) {
        self.metrics.count_login(false);
    }
}
