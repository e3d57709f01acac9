//! A server's one UDP port. Each session that listens on it has a name, which its peer gives as
//! the TLS server name.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use blobferry_certs::DataSecurity;
use quinn::{
    Endpoint, Incoming, ServerConfig,
    crypto::rustls::{HandshakeData, QuicServerConfig},
};
use tokio::{sync::SetOnce, task::JoinSet};
use tokio_util::task::AbortOnDropHandle;

use super::{Listeners, NameGuard, PathState, QuicPath, check_peer, transport};

/// The sessions that may use the port at one time.
const MAX_PATHS: usize = 64;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// The windows of later connections shrink, so that all together stay within a few times this.
const SHARED_WINDOW: u32 = 2 * transport::WINDOW;

/// Accepts connections for as long as it lives.
pub struct QuicPort {
    port: u16,
    names: Listeners,
    _accepting: AbortOnDropHandle<()>,
}

impl QuicPort {
    /// Call it inside the runtime.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let names = Listeners::default();
        let known = names.clone();
        let tls = blobferry_certs::quic::server_config(move |name| Some(known.lock().get(name)?.0.clone()));
        let tls = QuicServerConfig::try_from(tls.map_err(io::Error::other)?).map_err(io::Error::other)?;
        let mut config = ServerConfig::with_crypto(Arc::new(tls));
        config
            .transport_config(transport::settings(transport::UPLOAD_STREAM_WINDOW))
            .max_incoming(MAX_PATHS)
            .incoming_buffer_size(64 << 10);
        let endpoint = transport::bind(address, Some(config))?;
        let port = endpoint.local_addr()?.port();
        Ok(Self {
            port,
            _accepting: AbortOnDropHandle::new(tokio::spawn(accept_all(endpoint, names.clone()))),
            names,
        })
    }

    /// The number of the port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// A new name, and the path of the first peer that asks for it and passes `security`.
    pub fn listen(&self, security: DataSecurity) -> io::Result<(String, QuicPath)> {
        let mut names = self.names.lock();
        if names.len() >= MAX_PATHS {
            return Err(io::Error::other(format!("QUIC is limited to {MAX_PATHS} sessions")));
        }
        let mut random = [0; 16];
        aws_lc_rs::rand::fill(&mut random).map_err(|_| io::Error::other("there are no random numbers"))?;
        let name = format!("s{:032x}", u128::from_le_bytes(random));
        let guard = NameGuard { names: self.names.clone(), name: name.clone() };
        let state = Arc::new(PathState { connection: SetOnce::new(), _name: Some(guard) });
        names.insert(name.clone(), (security, Arc::downgrade(&state)));
        Ok((name, QuicPath(state)))
    }
}

async fn accept_all(endpoint: Endpoint, names: Listeners) {
    let mut handshakes = JoinSet::new();
    while let Some(incoming) = endpoint.accept().await {
        while handshakes.try_join_next().is_some() {}
        if handshakes.len() >= MAX_PATHS || names.lock().is_empty() {
            incoming.refuse();
        } else if handshakes.len() >= MAX_PATHS / 2 && !incoming.remote_address_validated() {
            // Forged senders cannot take the rest of the places.
            let _ = incoming.retry();
        } else {
            let admission = tokio::time::timeout(HANDSHAKE_TIME, admit(incoming, names.clone()));
            handshakes.spawn(async {
                if let Err(error) = admission.await.unwrap_or_else(|late| Err(late.into())) {
                    tracing::info!(%error, "dropped a QUIC connection");
                }
            });
        }
    }
}

async fn admit(incoming: Incoming, names: Listeners) -> io::Result<()> {
    let connection = incoming.await?;
    let hello = connection.handshake_data().and_then(|data| data.downcast::<HandshakeData>().ok());
    let gone = || io::Error::other("its session is over, or has its connection");
    let (security, state) =
        hello.and_then(|hello| names.lock().get(&hello.server_name?).cloned()).ok_or_else(gone)?;
    let window = transport::WINDOW.min(SHARED_WINDOW / names.lock().len().max(1) as u32);
    connection.set_receive_window(window.into());
    connection.set_send_window(window.into());
    check_peer(&connection, security).await.map_err(io::Error::other)?;
    state.upgrade().ok_or_else(gone)?.connection.set(connection).map_err(|_| gone())
}
