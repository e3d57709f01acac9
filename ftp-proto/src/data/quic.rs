//! Data channels as the streams of one QUIC connection, on which both ends have proven the
//! identity that they would prove on each TCP connection.

mod port;
mod stream;
mod transport;

use std::{
    collections::HashMap,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Arc, Weak},
    time::Duration,
};

use blobferry_certs::{CertificateDer, DataSecurity};
use parking_lot::Mutex;
pub use port::QuicPort;
use quinn::{ClientConfig, crypto::rustls::QuicClientConfig};
use stream::Stream;
use tokio::sync::SetOnce;

use super::{ChannelError, Connection};

/// A QUIC connection to the other end of a session's transfers. It closes with its last clone.
#[derive(Clone)]
pub struct QuicPath(Arc<PathState>);

struct PathState {
    connection: SetOnce<quinn::Connection>,
    /// Keeps a listening session registered at its port. `None` at the end that connects.
    _name: Option<NameGuard>,
}

impl QuicPath {
    /// Connects to the end that listens under `name`, and gives up after `patience`.
    pub async fn connect(
        address: SocketAddr,
        name: &str,
        security: &DataSecurity,
        patience: Duration,
    ) -> Result<Self, ChannelError> {
        let connecting = async {
            let any =
                if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
            let endpoint = transport::bind(SocketAddr::new(any, 0), None)?;
            let tls = blobferry_certs::quic::client_config(security).map_err(io::Error::other)?;
            let mut config =
                ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).map_err(io::Error::other)?));
            config.transport_config(transport::settings(transport::DOWNLOAD_STREAM_WINDOW));
            let handshake = endpoint.connect_with(config, address, name).map_err(io::Error::other)?;
            let silence =
                |_| io::Error::new(io::ErrorKind::TimedOut, format!("no answer over UDP in {patience:.1?}"));
            Ok(tokio::time::timeout(patience, handshake).await.map_err(silence)??)
        };
        let connection = connecting.await.map_err(|error| ChannelError::Connect(address, error))?;
        check_peer(&connection, security.clone()).await?;
        Ok(Self(Arc::new(PathState { connection: SetOnce::new_with(Some(connection)), _name: None })))
    }

    pub(super) async fn open(&self) -> Result<Box<dyn Connection>, ChannelError> {
        let connection = self.0.connection.wait().await;
        Ok(Stream::boxed(connection, connection.open_bi().await.map_err(io::Error::from)?))
    }

    /// Cancelling the call loses nothing.
    pub(super) async fn accept(&self) -> Result<Box<dyn Connection>, ChannelError> {
        let connection = self.0.connection.wait().await;
        Ok(Stream::boxed(connection, connection.accept_bi().await.map_err(io::Error::from)?))
    }
}

/// The sessions that wait on a [`QuicPort`], by the TLS server name that their peer must give.
type Listeners = Arc<Mutex<HashMap<String, (DataSecurity, Weak<PathState>)>>>;

/// Removes its name from the [`Listeners`] when it is dropped.
struct NameGuard {
    names: Listeners,
    name: String,
}

impl Drop for NameGuard {
    fn drop(&mut self) {
        self.names.lock().remove(&self.name);
    }
}

/// Closes the connection, with the reason, unless the peer is who `security` expects.
async fn check_peer(connection: &quinn::Connection, security: DataSecurity) -> Result<(), ChannelError> {
    let chain = connection.peer_identity().and_then(|chain| chain.downcast::<Vec<CertificateDer>>().ok());
    let chain = chain.unwrap_or_default();
    tokio::task::spawn_blocking(move || security.check_peer(&chain)).await?.map_err(|error| {
        connection.close(1u8.into(), error.to_string().as_bytes());
        ChannelError::Authentication(error.to_string())
    })
}
