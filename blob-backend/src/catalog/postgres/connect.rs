//! Finding the host that takes writes, and pools of connections to it.

use std::{sync::Arc, time::Duration};

use blobferry_dsi::{Error, ErrorKind, Result};
use deadpool::managed::{Manager, Metrics, QueueMode, RecycleError, RecycleResult};
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_postgres::{
    Client, NoTls,
    config::{Host, LoadBalanceHosts, SslNegotiation},
    error::SqlState,
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    failure::Failure,
    url::{Endpoint, Settings},
};
use crate::random::random_bytes;

/// For the whole login at one address, unless the URL has `connect_timeout`. The last address holds up
/// no other, and may be a database that has to wake up first.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(5);
const LAST_LOGIN_TIMEOUT: Duration = Duration::from_secs(20);
const POOL_WAIT: Duration = Duration::from_secs(60);
/// While a statement waits, the hosts are asked this often whether another has taken over.
const TAKEOVER_POLL: Duration = Duration::from_secs(5);

pub(super) type Pool = deadpool::managed::Pool<Connector>;

pub(super) struct Connection {
    pub(super) client: Client,
    /// When its PostgreSQL started, which tells that from any other.
    started: String,
    _driver: AbortOnDropHandle<()>,
}

/// Clones share what they know of the primary.
#[derive(Clone)]
pub(super) struct Connector {
    settings: Arc<Settings>,
    /// Where the last login succeeded, and [`Connection::started`] there.
    primary: Arc<Mutex<Option<(Endpoint, String)>>>,
}

/// The pool for reading, and that of the one connection that writes. Blocks.
pub(super) fn pools(url: &str) -> Result<(Pool, Pool)> {
    let connector = Connector { settings: Settings::parse(url)?.into(), primary: Arc::default() };
    let pool = |size| {
        Pool::builder(connector.clone())
            .max_size(size)
            // Connections that are not needed then stay idle, and can be closed.
            .queue_mode(QueueMode::Lifo)
            .runtime(deadpool::Runtime::Tokio1)
            .wait_timeout(Some(POOL_WAIT))
            .build()
            .map_err(|error| Error::new(ErrorKind::Invalid, error.to_string()))
    };
    Ok((pool(connector.settings.max_connections - 1)?, pool(1)?))
}

impl Manager for Connector {
    type Type = Connection;
    type Error = Failure;

    /// Tries each address in turn. The last primary comes first, so a silent host costs its time-out once.
    async fn create(&self) -> Result<Connection, Failure> {
        let last = self.primary.lock().as_ref().map(|(endpoint, _)| endpoint.clone());
        let mut hosts = self.settings.endpoints.clone();
        self.put_in_order(&mut hosts, |host| last.as_ref().is_some_and(|last| last.is_address_of(host)));
        let mut failures = Vec::new();
        for (index, host) in hosts.iter().enumerate() {
            let is_last_host = index + 1 == hosts.len();
            let resolved = self.within_limit(is_last_host, resolve(host)).await;
            let mut addresses = resolved.unwrap_or_else(|failure| {
                failures.push((host.to_string(), failure));
                Vec::new()
            });
            self.put_in_order(&mut addresses, |address| Some(address) == last.as_ref());
            for (index, address) in addresses.iter().enumerate() {
                match self
                    .within_limit(is_last_host && index + 1 == addresses.len(), self.log_in(address))
                    .await
                {
                    Ok(connection) => {
                        *self.primary.lock() = Some((address.clone(), connection.started.clone()));
                        return Ok(connection);
                    }
                    Err(failure) => failures.push((address.to_string(), failure)),
                }
            }
        }
        Err(Failure::of_all_hosts(failures))
    }

    /// A connection to a former primary may still be open, and give old snapshots or no answer.
    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Failure> {
        let is_usable = !connection.client.is_closed() && self.leads_to_primary(connection);
        is_usable.then_some(()).ok_or_else(|| RecycleError::message("closed or outdated"))
    }
}

impl Connector {
    /// Returns once writes go to another PostgreSQL than that of `connection`. TCP does not notice a
    /// host that is frozen, or a proxy that has lost its way, as long as that acknowledges.
    pub(super) async fn takeover_from(&self, connection: &Connection) {
        loop {
            tokio::time::sleep(TAKEOVER_POLL).await;
            if !self.leads_to_primary(connection)
                || self.create().await.is_ok() && !self.leads_to_primary(connection)
            {
                return;
            }
        }
    }

    fn leads_to_primary(&self, connection: &Connection) -> bool {
        self.primary.lock().as_ref().is_some_and(|(_, started)| *started == connection.started)
    }

    fn put_in_order(&self, endpoints: &mut [Endpoint], is_first: impl Fn(&Endpoint) -> bool) {
        if self.settings.config.get_load_balance_hosts() == LoadBalanceHosts::Random {
            endpoints.sort_by_cached_key(|_| random_bytes::<8>());
        }
        endpoints.sort_by_key(|endpoint| !is_first(endpoint));
    }

    async fn within_limit<T>(
        &self,
        is_last: bool,
        step: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let limit =
            self.settings.connect_timeout.unwrap_or(if is_last { LAST_LOGIN_TIMEOUT } else { LOGIN_TIMEOUT });
        let silence =
            || Failure::transient(format!("no answer within {} s (connect_timeout)", limit.as_secs()));
        timeout(limit, step).await.unwrap_or_else(|_| Err(silence()))
    }

    async fn log_in(&self, address: &Endpoint) -> Result<Connection, Failure> {
        let config = self.settings.config_for(address);
        let connected = match &self.settings.tls {
            None => config.connect(NoTls).await.map(|(client, driver)| (client, spawn(driver))),
            Some(tls) => {
                // A renewal may have replaced only one of the files so far.
                let connector = tls.connector().map_err(|error| Failure::transient(error.to_string()))?;
                config.connect(connector).await.map(|(client, driver)| (client, spawn(driver)))
            }
        };
        let (client, driver) = connected.map_err(|error| self.explain_login(&error))?;
        let text = "SELECT current_setting('transaction_read_only') = 'on', \
                    extract(epoch FROM pg_postmaster_start_time())::text";
        let answer = client.query_typed_one(text, &[]).await;
        let (is_read_only, started) = answer
            .and_then(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
            .map_err(|error| self.explain_login(&error))?;
        if is_read_only {
            // It would refuse commits and serve old snapshots; but a standby may be about to take over.
            return Err(Failure::transient("the database does not allow writes"));
        }
        Ok(Connection { client, started, _driver: driver })
    }

    fn explain_login(&self, error: &tokio_postgres::Error) -> Failure {
        let failure = Failure::of(error);
        let is_direct = self.settings.config.get_ssl_negotiation() == SslNegotiation::Direct;
        let advice = match error.code() {
            Some(&SqlState::TOO_MANY_CONNECTIONS) => Some("max_connections=N in the URL limits each server"),
            None if is_direct && failure.is_transient => {
                Some("sslnegotiation=direct needs PostgreSQL 17 or later")
            }
            _ => self.settings.tls.as_ref().and_then(|tls| tls.advice(error)),
        };
        match advice {
            Some(advice) => Failure { cause: format!("{}. {advice}", failure.cause), ..failure },
            None => failure,
        }
    }
}

/// One endpoint for each address of `host`.
async fn resolve(host: &Endpoint) -> Result<Vec<Endpoint>, Failure> {
    let (Host::Tcp(name), None) = (&host.host, host.address) else { return Ok(vec![host.clone()]) };
    let found = tokio::net::lookup_host((name.as_str(), host.port)).await;
    let found = found.map_err(|error| Failure::transient(error.to_string()))?;
    Ok(found.map(|socket| Endpoint { address: Some(socket.ip()), ..host.clone() }).collect())
}

fn spawn(
    driver: impl Future<Output = Result<(), tokio_postgres::Error>> + Send + 'static,
) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(async move {
        driver.await.unwrap_or_else(|error| tracing::debug!(%error, "a connection to the catalog has ended"));
    }))
}
