//! A few logins to one server, and the patience to wait for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use blobferry_client::{Client, Error, ErrorKind, Options, Result, Url};
use futures::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout_at};

use crate::disk::blocking;

const LOGINS: usize = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// The time that one try has, however little patience is left.
const SHORTEST_TRY: Duration = Duration::from_secs(10);

/// The way to a server: up to three logins, made when they are needed, and one more during a commit.
/// Clones share them.
#[derive(Clone)]
pub struct Remote(Arc<Shared>);

struct Shared {
    server: Url,
    login: Box<dyn Fn() -> Result<Options> + Send + Sync>,
    patience: Duration,
    idle: Mutex<Vec<Client>>,
    turns: Semaphore,
    has_logged_in: AtomicBool,
}

impl Remote {
    /// Two minutes.
    pub const DEFAULT_PATIENCE: Duration = Duration::from_mins(2);

    /// `login` is called, on a blocking thread, for every new login, so it can pick up a renewed
    /// proxy. A request waits for an unreachable server for `patience`, and then fails.
    pub fn new(
        server: &Url,
        login: impl Fn() -> Result<Options> + Send + Sync + 'static,
        patience: Duration,
    ) -> Self {
        Self(Arc::new(Shared {
            server: server.clone(),
            login: Box::new(login),
            patience: patience.min(Duration::from_hours(24 * 365)),
            idle: Mutex::default(),
            turns: Semaphore::new(LOGINS),
            has_logged_in: AtomicBool::new(false),
        }))
    }

    pub(crate) fn require_serves(&self, url: &Url) -> Result<()> {
        let refusal = || Error::new(ErrorKind::Invalid, format!("{url} is not on the mirror's server"));
        self.0.server.is_same_server(url).then_some(()).ok_or_else(refusal)
    }

    /// A login outside the pool, for work that takes long.
    pub(crate) async fn connect(&self) -> Result<Client> {
        let shared = self.0.clone();
        Client::connect(&self.0.server, blocking(move || (shared.login)()).await?).await
    }

    /// Runs an operation that is safe to repeat, again and again while the server is away.
    pub(crate) async fn run<T>(
        &self,
        mut operation: impl for<'a> FnMut(&'a mut Client) -> BoxFuture<'a, Result<T>>,
    ) -> Result<T> {
        let mut patience = self.patience();
        loop {
            let limit = patience.deadline.max(Instant::now() + SHORTEST_TRY);
            let silent =
                || Error::new(ErrorKind::Connection, format!("{} is silent", self.0.server.server()));
            match timeout_at(limit, self.try_once(&mut operation)).await.unwrap_or_else(|_| Err(silent())) {
                Ok(value) => return Ok(value),
                Err(error) => patience.wait_out(error).await?,
            }
        }
    }

    async fn try_once<T>(
        &self,
        operation: &mut impl for<'a> FnMut(&'a mut Client) -> BoxFuture<'a, Result<T>>,
    ) -> Result<T> {
        let _turn = self.0.turns.acquire().await;
        let idle = self.0.idle.lock().pop();
        if let Some(mut client) = idle {
            match operation(&mut client).await {
                // The login may be stale, or its proxy expired: only a fresh one settles that.
                Err(error) if is_transient(&error) || error.kind() == ErrorKind::PermissionDenied => {}
                outcome => {
                    self.0.idle.lock().push(client);
                    return outcome;
                }
            }
        }
        let mut client = self.connect().await?;
        self.0.has_logged_in.store(true, Ordering::Relaxed);
        let outcome = operation(&mut client).await;
        self.0.idle.lock().push(client);
        outcome
    }

    /// Lets the server free the versions that the idle logins last read.
    pub(crate) async fn stop_reading(&self) {
        let _turns = self.0.turns.acquire_many(LOGINS as u32).await;
        let mut idle = std::mem::take(&mut *self.0.idle.lock());
        join_all(idle.iter_mut().map(Client::stop_reading)).await;
        self.0.idle.lock().extend(idle);
    }

    pub(crate) fn patience(&self) -> Patience<'_> {
        Patience { remote: self, deadline: Instant::now() + self.0.patience, pause: FIRST_PAUSE }
    }
}

/// A failed login passes too: the proxy may be about to be renewed.
pub(crate) fn is_transient(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Connection | ErrorKind::Incomplete | ErrorKind::Login)
}

pub(crate) struct Patience<'a> {
    remote: &'a Remote,
    deadline: Instant,
    pause: Duration,
}

impl Patience<'_> {
    /// Pauses before another try, or gives `error` back. A server that has never been reached is not
    /// waited for, since the URL or the credential is more likely wrong.
    pub(crate) async fn wait_out(&mut self, error: Error) -> Result<()> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if !is_transient(&error) || left.is_zero() || !self.remote.0.has_logged_in.load(Ordering::Relaxed) {
            return Err(error);
        }
        if self.pause == FIRST_PAUSE {
            tracing::warn!(%error, "waiting for the server");
        }
        // Spread out, so that a restarted server does not meet all its mirrors at once.
        sleep(self.pause.mul_f64(0.5 + fastrand::f64()).min(left)).await;
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        Ok(())
    }
}
