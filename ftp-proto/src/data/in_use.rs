use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

/// How long the connections of a failed transfer stay open, as a head start for the reply.
pub const CLOSE_DELAY: Duration = Duration::from_secs(1);

/// A connection or data port that a transfer is using. If the transfer fails, it closes a little
/// later: a Globus client that sees the data connection break first reports only that, and
/// not the reply that names the cause.
///
/// Wrap a connection before it goes to a task: a task can be aborted before it has run at all.
pub(super) struct InUse<T: Send + 'static>(Option<T>);

impl<T: Send> InUse<T> {
    pub(super) fn new(socket: T) -> Self {
        Self(Some(socket))
    }

    /// Ends its part in the transfer without a fault.
    pub(super) fn release(mut self) -> T {
        self.0.take().expect("only release and drop take the socket")
    }
}

impl<T: Send> Deref for InUse<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only release and drop take the socket")
    }
}

impl<T: Send> DerefMut for InUse<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("only release and drop take the socket")
    }
}

impl<T: Send> Drop for InUse<T> {
    fn drop(&mut self) {
        if let Some(socket) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move {
                tokio::time::sleep(CLOSE_DELAY).await;
                drop(socket);
            });
        }
    }
}
