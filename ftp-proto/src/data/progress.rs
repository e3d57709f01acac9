use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use super::ChannelError;

/// How often in one stall timeout the watchdog looks.
const LOOKS: u32 = 8;

/// The count of a transfer's bytes. Clones share it, so another task can watch.
#[derive(Clone, Debug, Default)]
pub struct Progress(Arc<Counters>);

#[derive(Debug, Default)]
struct Counters {
    bytes: AtomicU64,
    streams: AtomicU64,
    local_waits: AtomicU64,
}

impl Progress {
    /// The file bytes that have passed through the sockets.
    pub fn bytes(&self) -> u64 {
        self.0.bytes.load(Relaxed)
    }

    /// Counts bytes that have moved.
    pub fn add(&self, bytes: usize) {
        self.0.bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// The connections that have taken part.
    pub fn streams(&self) -> u64 {
        self.0.streams.load(Relaxed)
    }

    pub(crate) fn count_stream(&self) {
        self.0.streams.fetch_add(1, Relaxed);
    }

    /// Runs `wait` for something at this end, which is not the peer's stall.
    pub(super) async fn excused<T>(&self, wait: impl Future<Output = T>) -> T {
        struct Waiting<'a>(&'a AtomicU64);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        self.0.local_waits.fetch_add(1, Relaxed);
        let _waiting = Waiting(&self.0.local_waits);
        wait.await
    }

    /// Ends once no stream has moved a byte for `timeout`.
    pub(super) async fn stalled(&self, timeout: Duration) -> ChannelError {
        let (mut seen, mut quiet) = (self.bytes(), 0);
        while quiet < LOOKS {
            tokio::time::sleep(timeout / LOOKS).await;
            let before = std::mem::replace(&mut seen, self.bytes());
            quiet = if before == seen && self.0.local_waits.load(Relaxed) == 0 { quiet + 1 } else { 0 };
        }
        ChannelError::Stalled(timeout)
    }
}
