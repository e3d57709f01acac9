//! How a session learns that the server is stopping.

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use crate::failure::{Disconnect, dismiss};

/// While the server drains, a session may pause this long between two commands.
const DRAIN_PAUSE: Duration = Duration::from_secs(1);

/// The two stages of a shutdown. Each begins when its token is cancelled.
#[derive(Clone, Default)]
pub(crate) struct Shutdown {
    /// No transfer begins, and idle sessions end.
    pub(crate) draining: CancellationToken,
    /// Transfers fail.
    pub(crate) now: CancellationToken,
}

impl Shutdown {
    /// Completes shortly after draining has begun. Whatever is only waiting, as for the next command, ends then.
    pub(crate) async fn idle_too_long(self) -> Disconnect {
        self.draining.cancelled().await;
        tokio::time::sleep(DRAIN_PAUSE).await;
        shutting_down()
    }

    /// Refuses a new transfer while the server drains.
    pub(crate) fn admit_transfer(&self) -> Result<(), Disconnect> {
        if self.draining.is_cancelled() { Err(shutting_down()) } else { Ok(()) }
    }
}

pub(super) fn shutting_down() -> Disconnect {
    dismiss(421, "The server is shutting down.")
}
