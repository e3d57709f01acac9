use std::{convert::Infallible, io, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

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
    Config, Metrics,
    accounts::{Accounts, Hasher},
    commands::upload::OpenEndedUploads,
    control::{Control, Shutdown},
    failure::{Disconnect, dismiss},
    lobby::{Connection, Connections},
    login::{Sessions, log_in},
    session::{Addresses, Session},
    urgent::Inline,
};

/// After a failed `accept`, most likely for want of descriptors, a retry at once would only spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Control connections are silent during long transfers, and firewalls forget silent ones.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// What the small uploads of all pipelining clients hold together.
const PIPELINE_BYTES: usize = 32 << 20;

/// A GridFTP server.
pub struct Server(Shared);

/// What all sessions use.
pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) data: Settings,
    pub(crate) quic: Option<QuicPort>,
    pub(crate) pipeline_bytes: Arc<Semaphore>,
    pub(crate) metrics: Metrics,
    pub(crate) accounts: Accounts,
    pub(crate) hasher: Hasher,
    pub(crate) user_sessions: Sessions,
    pub(crate) streams: OpenEndedUploads,
}

impl Server {
    /// Prepares to serve `backend`.
    pub fn new(config: Config, backend: Arc<dyn Backend>) -> Self {
        let mut data = Settings::default();
        data.buffers = BufferPool::new(config.limits.receive_buffers);
        data.ports = config.data.ports.clone();
        data.stall_timeout = config.limits.stall_timeout;
        data.max_streams = config.limits.streams.max(1);
        Self(Shared {
            accounts: Accounts(backend.accounts()),
            hasher: Hasher::default(),
            user_sessions: Sessions::default(),
            streams: OpenEndedUploads::default(),
            quic: None,
            metrics: Metrics::new(config.site.clone()),
            pipeline_bytes: Arc::new(Semaphore::new(PIPELINE_BYTES)),
            config,
            backend,
            data,
        })
    }

    /// A handle on what the server counts.
    pub fn metrics(&self) -> Metrics {
        self.0.metrics.clone()
    }

    /// Serves clients until `shutdown` ends. It then takes no new connection or transfer, and gives
    /// those that run [`drain_timeout`](crate::Limits::drain_timeout) to finish.
    pub async fn run(self, listener: TcpListener, shutdown: impl Future<Output = ()>) {
        let quic = self.0.config.data.quic.then(|| listener.local_addr().and_then(QuicPort::bind));
        let quic = quic.and_then(|port| port.inspect_err(|error| tracing::warn!(%error, "QUIC is off")).ok());
        let shared = Arc::new(Shared { quic, ..self.0 });
        let limits = &shared.config.limits;
        let (mut shutdown, stopping) = (pin!(shutdown), Shutdown::default());
        let (mut sessions, lobby) = (JoinSet::new(), Connections::default());
        let mut evictions =
            pin!(shared.user_sessions.follow(&shared.accounts, shared.config.marker_interval));
        loop {
            shared.metrics.connections.set(sessions.len() as i64);
            let accepted = tokio::select! {
                biased;
                () = &mut shutdown => break,
                Some(_) = sessions.join_next() => continue,
                never = &mut evictions => match never {},
                accepted = listener.accept() => accepted,
            };
            match accepted {
                Ok((socket, peer))
                    if sessions.len() >= limits.connections && !lobby.make_room_for(peer.ip()) =>
                {
                    refuse_connection(&socket, peer, limits.connections)
                }
                Ok((socket, peer)) => {
                    let span = tracing::info_span!("session", %peer, user = tracing::field::Empty);
                    let place = lobby.enter(peer.ip());
                    sessions.spawn(serve(shared.clone(), socket, place, stopping.clone()).instrument(span));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
        drop(listener);
        for (signal, limit) in
            [(stopping.draining, limits.drain_timeout), (stopping.now, limits.shutdown_timeout)]
        {
            signal.cancel();
            let all_ended = async {
                while sessions.join_next().await.is_some() {
                    shared.metrics.connections.set(sessions.len() as i64);
                }
            };
            if tokio::time::timeout(limit, all_ended).await.is_ok() {
                return;
            }
            tracing::warn!(sessions = sessions.len(), "ending sessions that are still busy");
        }
        sessions.shutdown().await;
    }
}

fn refuse_connection(socket: &TcpStream, peer: SocketAddr, limit: usize) {
    tracing::warn!(%peer, limit, "too many connections");
    // A new socket has room for one line.
    let _ = SockRef::from(socket).send(full(limit).to_string().as_bytes());
}

fn full(limit: usize) -> Reply {
    Reply::new(421, format!("The server is limited to {limit} connections; try again later."))
}

async fn serve(shared: Arc<Shared>, socket: TcpStream, place: Connection, stopping: Shutdown) {
    let addresses = match prepare(&socket) {
        Ok(addresses) => addresses,
        Err(error) => return tracing::debug!(%error, "lost a new connection"),
    };
    let mut control = Control::new(Box::new(Inline::new(socket)), shared.config.limits.clone(), stopping);
    let ended =
        place.displaced.run_until_cancelled(run_session(&shared, &mut control, &place, addresses)).await;
    let Err(disconnect) =
        ended.unwrap_or_else(|| Err(Disconnect::Dismissed(full(shared.config.limits.connections))));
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
        () = place.displaced.cancelled() => {}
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
    place: &Connection,
    addresses: Addresses,
) -> Result<Infallible, Disconnect> {
    let limit = shared.config.limits.login_timeout;
    let late = |_| dismiss(421, format!("Login is limited to {limit:?}."));
    let login = tokio::time::timeout(limit, log_in(control, shared, place)).await.map_err(late).flatten();
    match &login {
        Ok(_) => shared.metrics.count_login(true),
        Err(Disconnect::Dismissed(reply)) if reply.code() >= 400 => shared.metrics.count_login(false),
        Err(_) => {}
    }
    Session::new(shared, control, login?, addresses).run().await
}
