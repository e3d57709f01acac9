//! Which failures of PostgreSQL are worth another try, and trying again.

use std::time::{Duration, Instant};

use blobferry_dsi::{Error, ErrorKind, Result};
use tokio_postgres::error::SqlState;

use crate::remote::explain;

/// How long a catalog that is away is waited for.
pub(super) const RETRY_TIME: Duration = Duration::from_secs(30);
/// The beginnings of SQLSTATE codes: connections, a primary that has become a standby, the host's
/// time-outs, conflicts, connection limits, lock waits and shutdowns.
const TRANSIENT_CODES: [&str; 8] = ["08", "25006", "25P03", "25P04", "40", "53300", "55P03", "57"];

/// Why a login or a statement failed.
#[derive(Clone, Debug)]
pub(super) struct Failure {
    pub(super) cause: String,
    /// Whether another try may work; not so for rights, syntax or a bad certificate.
    pub(super) is_transient: bool,
    pub(super) code: Option<SqlState>,
}

impl Failure {
    pub(super) fn transient(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), is_transient: true, code: None }
    }

    pub(super) fn permanent(cause: impl Into<String>) -> Self {
        Self { is_transient: false, ..Self::transient(cause) }
    }

    pub(super) fn of(error: &tokio_postgres::Error) -> Self {
        let is_transient = match error.code() {
            Some(code) => TRANSIENT_CODES.iter().any(|start| code.code().starts_with(start)),
            None => {
                error.is_closed()
                    || std::error::Error::source(error)
                        .and_then(|cause| cause.downcast_ref::<std::io::Error>())
                        .is_some_and(|cause| cause.kind() != std::io::ErrorKind::InvalidData)
            }
        };
        let cause = explain(error).replace("password missing", "password missing; set PGPASSWORD");
        Self { cause, is_transient, code: error.code().cloned() }
    }

    /// Names each host with its cause. Any one of them may come back.
    pub(super) fn of_all_hosts(failures: Vec<(String, Self)>) -> Self {
        let causes: Vec<_> =
            failures.iter().map(|(host, failure)| format!("{host}: {}", failure.cause)).collect();
        let is_transient = failures.iter().any(|(_, failure)| failure.is_transient);
        Self {
            cause: causes.join("; "),
            is_transient,
            code: failures.into_iter().find_map(|(_, one)| one.code),
        }
    }
}

impl From<Failure> for Error {
    fn from(Failure { cause, code, .. }: Failure) -> Self {
        let kind =
            if code == Some(SqlState::DISK_FULL) { ErrorKind::NoSpace } else { ErrorKind::Unavailable };
        Self::new(kind, format!("cannot use the catalog: {cause}"))
    }
}

/// Repeats `attempt` while its failure is transient, for [`RETRY_TIME`] at most.
pub(super) fn with_retries<T>(attempt: impl FnMut() -> Result<T, Failure>) -> Result<T> {
    Ok(retry_for(RETRY_TIME, attempt)?)
}

pub(super) fn retry_for<T>(
    limit: Duration,
    mut attempt: impl FnMut() -> Result<T, Failure>,
) -> Result<T, Failure> {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(1));
    loop {
        match attempt() {
            Err(failure) if failure.is_transient && start.elapsed() < limit => std::thread::sleep(pause),
            outcome => return outcome,
        }
        pause = Duration::from_millis(500).min(pause * 2);
    }
}
