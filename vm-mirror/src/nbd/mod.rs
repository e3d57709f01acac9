//! Offers a [`Mirror`] as a raw disk over the Network Block Device protocol.

mod export;
mod handshake;
mod listener;
mod outcome;
mod protocol;
mod reply;
mod request;
mod transmission;

use std::{io, pin::pin, time::Duration};

use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

pub use self::{export::Export, listener::Listener};

const MAX_CONNECTIONS: usize = 32;
const HANDSHAKE_TIME: Duration = Duration::from_secs(30);
/// How long the requests in flight get to finish at a stop.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);

impl Export {
    /// Serves until `stop` is ready, then answers the requests in flight. The mirror stays open.
    pub async fn serve(self, listener: Listener, stop: impl Future<Output = ()>) {
        let (mut stop, stopping) = (pin!(stop), CancellationToken::new());
        let mut connections = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                () = &mut stop => break,
                accepted = listener.accept() => accepted,
            };
            while connections.try_join_next().is_some() {}
            match accepted {
                Ok(_) if connections.len() >= MAX_CONNECTIONS => {
                    tracing::warn!("refused an NBD client: {MAX_CONNECTIONS} are connected");
                }
                Ok(stream) => {
                    let (export, stopping) = (self.clone(), stopping.clone());
                    connections.spawn(async move {
                        if let Err(error) = export.serve_client(stream, stopping).await
                            && !is_hang_up(&error)
                        {
                            tracing::warn!("dropped an NBD client: {error}");
                        }
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept an NBD client: {error}");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(listener);
        stopping.cancel();
        let _ = timeout(SHUTDOWN_GRACE, connections.join_all()).await;
    }

    async fn serve_client(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        stopping: CancellationToken,
    ) -> io::Result<()> {
        let mut stream = BufReader::with_capacity(64 << 10, stream);
        let handshake = timeout(HANDSHAKE_TIME, handshake::negotiate(&mut stream, &self));
        match stopping.run_until_cancelled(handshake).await.transpose()?.transpose()?.flatten() {
            Some(negotiated) => transmission::serve(stream, self, negotiated, stopping).await,
            None => Ok(()),
        }
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}
