//! The steps around each call to the backend: authorization, the time limit, metrics and audit.

use std::{fmt::Display, sync::Arc, time::Duration};

use blobferry_certs::GridMap;
use blobferry_dsi::{Error, ErrorKind, Result, Storage, StorePath, Terms, layout::VERSIONS};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use crate::{Action, Audit, Metrics, Principal, authorize, log_operation, timeout::within};

/// One principal's handle on the backend.
pub(crate) struct GuardedStorage {
    pub(super) inner: Arc<dyn Storage>,
    pub(super) principal: Principal,
    pub(super) calls: Arc<Calls>,
}

impl GuardedStorage {
    pub(crate) fn new(
        inner: Arc<dyn Storage>,
        principal: Principal,
        timeout: Duration,
        metrics: Metrics,
        audit: Audit,
    ) -> Self {
        Self { inner, principal, calls: Arc::new(Calls { timeout, metrics, audit }) }
    }

    /// Calls [`authorize`]. A credential that is limited to the file `DIR/NAME` also covers its versions under
    /// `DIR/.versions/NAME`, so a refused path is tried again without `.versions`. A backend with versions lets
    /// nothing else have that name, and refuses all changes below it.
    pub(super) fn check(&self, action: Action, path: &StorePath) -> Result<()> {
        authorize(&self.principal, action, path).or_else(|refusal| {
            // Without versions, `.versions` is a name like any other.
            self.inner.versioned().ok_or(refusal.clone())?;
            let mut names = path.names().filter(|name| *name != VERSIONS);
            let file =
                names.try_fold(StorePath::root(), |folder, name| folder.join(name)).map_err(|_| refusal)?;
            authorize(&self.principal, action, &file)
        })
    }

    /// Checks a new version of `path`. Its `terms` may demand that the latest version is the one at another
    /// path. The answer tells something of that path, so it needs the right to read there.
    pub(super) fn check_publish(&self, path: &StorePath, terms: &Terms) -> Result<()> {
        self.check(Action::Write, path)?;
        terms.replaces.as_ref().map_or(Ok(()), |source| self.check(Action::Read, source))
    }

    /// Checks an operation on the store as a whole.
    pub(super) fn check_admin(&self) -> Result<()> {
        self.check(Action::Administer, &StorePath::root())
    }
}

/// Runs the calls of one session. Open files and uploads share it.
///
/// `run` and `run_unlimited` take the outcome of the call's authorization as `allowed`, so that a refusal is
/// counted, and logged if the caller passes it to `audit`, like any other outcome.
/// `call` is a future that has not started, and is dropped if it is refused.
pub(super) struct Calls {
    timeout: Duration,
    metrics: Metrics,
    audit: Audit,
}

impl Calls {
    /// Runs `call` within the time limit, and counts it under `name`.
    pub(super) async fn run<T>(
        &self,
        name: &'static str,
        allowed: Result<()>,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.run_unlimited(name, allowed, self.limited(call)).await
    }

    /// Like `run`, with no time limit: for a call whose time grows with the data, or that waits for other users.
    pub(super) async fn run_unlimited<T>(
        &self,
        name: &'static str,
        allowed: Result<()>,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let outcome = match allowed {
            Ok(()) => call.await,
            Err(refusal) => Err(refusal),
        };
        let result = match outcome.as_ref().map_err(Error::kind) {
            Ok(_) => "complete",
            Err(ErrorKind::Unavailable | ErrorKind::Damaged | ErrorKind::NoSpace) => "failed",
            Err(ErrorKind::PermissionDenied) => "denied",
            Err(_) => "refused",
        };
        self.metrics.count_storage_call(name, result);
        outcome
    }

    /// Only the time limit, for the many small calls on a file that is open already.
    pub(super) async fn limited<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        within(self.timeout, call).await
    }

    /// Puts the time limit on each item of `items`.
    pub(super) fn limited_stream<T: Send + 'static>(
        &self,
        items: BoxStream<'static, Result<T>>,
    ) -> BoxStream<'static, Result<T>> {
        let limit = self.timeout;
        let next = move |mut items: BoxStream<'static, Result<T>>| async move {
            Ok(within(limit, items.try_next()).await?.map(|item| (item, items)))
        };
        stream::try_unfold(items, next).boxed()
    }

    /// Writes the `operation` record of a call, unless the protocol writes its own. Passes `outcome` on.
    pub(super) fn audit<T>(&self, outcome: Result<T>, command: impl Display) -> Result<T> {
        if self.audit == Audit::EachCall {
            // The paths in `command` are absolute.
            log_operation(&command, "/", &outcome);
        }
        outcome
    }
}

/// The backend's implementation of an optional trait. The wrapper offers a trait only if the backend does.
pub(super) fn offered<T>(capability: Option<T>) -> Result<T> {
    capability.ok_or_else(|| ErrorKind::Unsupported.into())
}

/// Refuses a name that no account can have, such as the list `bob,carol`. The user need not exist yet,
/// since the grid-mapfile may give the name later.
pub(super) fn require_possible_user(name: &str) -> Result<()> {
    GridMap::check_account(name)
        .map_err(|why| Error::new(ErrorKind::Invalid, format!("name one user; {why}")))
}
