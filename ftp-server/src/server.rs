//! Accepting control connections, and ending them at shutdown.

use std::{convert::Infallible, io, pin::pin, sync::Arc, time::Duration};

use blobferry_access::{AccessControl, Connection, Metrics};
use blobferry_dsi::Backend;
use blobferry_ftp_proto::{
    Reply,
    data::{BufferPool, QuicPort, Settings},
};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    task::JoinSet,
};
use tracing::Instrument;

use crate::{
    Config, command_loop,
    control::{Control, Inline, Shutdown},
    failure::{Disconnect, dismiss},
    login::log_in,
    session::{Addresses, Session, Shared},
    transfer::OpenEndedUploads,
};

/// After a failed `accept`, most likely for want of descriptors, a retry at once would only spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Control connections are silent during long transfers, and firewalls forget silent ones.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// What the small uploads of all pipelining clients hold together.
const PIPELINE_BYTES: usize = 32 << 20;

/// A GridFTP server.
pub struct Server(Shared);

impl Server {
    /// Prepares to serve `backend`.
    pub fn new(config: Config, backend: Arc<dyn Backend>) -> Self {
        let access = AccessControl::new(config.for_access(), backend);
        Self::with_access(config, Arc::new(access))
    }

    /// Prepares to serve beside other protocols that share `access`. A setting that both `access` and `config`
    /// have, such as the administrators or the limit on connections, is taken from `access`.
    #[doc(hidden)]
    pub fn with_access(config: Config, access: Arc<AccessControl>) -> Self {
        let mut data = Settings::default();
        data.buffers = BufferPool::new(config.limits.receive_buffers);
        data.ports = config.data.ports.clone();
        data.stall_timeout = config.limits.stall_timeout;
        data.max_streams = config.limits.streams.max(1);
        let pipeline_budget = Arc::new(Semaphore::new(PIPELINE_BYTES));
        Self(Shared {
            config,
            access,
            data,
            quic: None,
            pipeline_budget,
            open_ended_uploads: OpenEndedUploads::default(),
        })
    }

    /// A handle on what the server counts.
    pub fn metrics(&self) -> Metrics {
        self.0.access.metrics().clone()
    }

    /// Serves clients until `shutdown` ends. It then takes no new connection or transfer, and gives
    /// those that run [`drain_timeout`](crate::Limits::drain_timeout) to finish.
    pub async fn run(self, listener: TcpListener, shutdown: impl Future<Output = ()>) {
        let quic = self.0.config.data.quic.then(|| listener.local_addr().and_then(QuicPort::bind));
        let quic = quic.and_then(|port| port.inspect_err(|error| tracing::warn!(%error, "QUIC is off")).ok());
        let shared = Arc::new(Shared { quic, ..self.0 });
        let limits = &shared.config.limits;
        let (mut stop_requested, stages, mut sessions) =
            (pin!(shutdown), Shutdown::default(), JoinSet::new());
        loop {
            let accepted = tokio::select! {
                biased;
                () = &mut stop_requested => break,
                Some(_) = sessions.join_next() => continue,
                accepted = listener.accept() => accepted,
            };
            match accepted.map(|(socket, peer)| (socket, shared.access.accept(peer))) {
                Ok((socket, Some(connection))) => {
                    let span = connection.span().clone();
                    sessions
                        .spawn(serve(shared.clone(), socket, connection, stages.clone()).instrument(span));
                }
                // A new socket has room for one line, so this does not block.
                Ok((socket, None)) => {
                    _ = SockRef::from(&socket).send(full(&shared.access).to_string().as_bytes())
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
        drop(listener);
        for (stage, limit) in [(stages.draining, limits.drain_timeout), (stages.now, limits.shutdown_timeout)]
        {
            stage.cancel();
            let all_ended = async { while sessions.join_next().await.is_some() {} };
            if tokio::time::timeout(limit, all_ended).await.is_ok() {
                return;
            }
            tracing::warn!(sessions = sessions.len(), "ending sessions that are still busy");
        }
        sessions.shutdown().await;
    }
}

/// The reply to a connection for which there is no room.
fn full(access: &AccessControl) -> Reply {
    let limit = access.config().limits.connections;
    Reply::new(421, format!("The server is limited to {limit} connections; try again later."))
}

/// Serves one control connection, from its greeting to its close.
async fn serve(shared: Arc<Shared>, socket: TcpStream, connection: Connection, shutdown: Shutdown) {
    let addresses = match prepare(&socket) {
        Ok(addresses) => addresses,
        Err(error) => return tracing::debug!(%error, "lost a new connection"),
    };
    let mut control = Control::new(Box::new(Inline::new(socket)), shared.config.limits.clone(), shutdown);
    let ended = connection
        .displaced()
        .run_until_cancelled(run_session(&shared, &mut control, &connection, addresses))
        .await;
    let Err(disconnect) = ended.unwrap_or_else(|| Err(Disconnect::Dismissed(full(&shared.access))));
    match &disconnect {
        Disconnect::Dismissed(reply) if reply.code() >= 400 => {
            tracing::info!(reason = %disconnect, "disconnected")
        }
        _ => tracing::debug!(reason = %disconnect, "disconnected"),
    }
    // A displaced connection gets its reply, but no time to take it: another has its place already.
    tokio::select! {
        biased;
        () = control.close(&disconnect) => {}
        () = connection.displaced().cancelled() => {}
    }
}

fn prepare(socket: &TcpStream) -> io::Result<Addresses> {
    socket.set_nodelay(true)?;
    SockRef::from(socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    Ok(Addresses {
        server: socket.local_addr()?.ip().to_canonical(),
        client: socket.peer_addr()?.ip().to_canonical(),
    })
}

async fn run_session(
    shared: &Shared,
    control: &mut Control,
    connection: &Connection,
    addresses: Addresses,
) -> Result<Infallible, Disconnect> {
    let limit = shared.access.config().limits.login_timeout;
    let late = |_| dismiss(421, format!("Login is limited to {limit:?}."));
    let logged_in = tokio::time::timeout(limit, log_in(control, &shared.access, connection))
        .await
        .map_err(late)
        .flatten();
    if matches!(&logged_in, Err(Disconnect::Dismissed(reply)) if reply.code() >= 400) {
        shared.access.count_refused_login();
    }
    command_loop::run(Session::new(shared, control, logged_in?, addresses)).await
}
