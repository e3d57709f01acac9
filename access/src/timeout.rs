//! The time limit on a call to the backend.

use std::time::Duration;

use blobferry_dsi::{Error, ErrorKind, Result};

/// Awaits `call`, or gives it up as `Unavailable` once `limit` has passed.
pub(crate) async fn within<T>(limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Error::new(ErrorKind::Unavailable, format!("no answer within {limit:?}"));
    tokio::time::timeout(limit, call).await.map_err(late)?
}
