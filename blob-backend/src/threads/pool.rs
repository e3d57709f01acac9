//! A limit on the blocking work that runs at one time.

use std::sync::Arc;

use blobferry_dsi::Result;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::errors::closed;

/// Runs blocking work off the async threads, a bounded number at a time, first come first served.
pub(crate) struct WorkerPool(Arc<Semaphore>);

impl WorkerPool {
    pub(crate) fn new(workers: usize) -> Self {
        Self(Arc::new(Semaphore::new(workers)))
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = self.reserve().await?;
        tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work()
        })
        .await?
    }

    /// Waits for a free worker, which stays taken until the permit is dropped.
    pub(crate) async fn reserve(&self) -> Result<OwnedSemaphorePermit> {
        self.0.clone().acquire_owned().await.map_err(|_| closed())
    }
}
