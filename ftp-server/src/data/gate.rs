//! Checks the connections that arrive at a data port, where anyone can connect, so that only the
//! transfer's real peer is taken.

use std::{io, net::IpAddr, sync::Arc, time::Duration};

use async_trait::async_trait;
use blobferry_certs::Role;
use blobferry_ftp_proto::data::{ChannelError, Connection, Security};
use tokio::net::TcpStream;

/// How long a data port waits for another peer after a failed handshake from the client's address.
/// Others may share that address, and the real peer connects as soon as the transfer is asked for.
const CLIENT_HOST_GRACE: Duration = Duration::from_secs(5);

/// Adds the checks of incoming connections to `inner`, which runs the handshake, if there is one.
pub(super) struct Gate {
    pub(super) inner: Arc<dyn Security>,
    /// The address of the control connection.
    pub(super) client: IpAddr,
    pub(super) admits_third_hosts: bool,
    /// Whether `inner` runs a TLS handshake.
    pub(super) has_handshake: bool,
    /// Whether the real peer sends the data, so that a silent connection cannot take its place.
    pub(super) peer_sends: bool,
}

#[async_trait]
impl Security for Gate {
    async fn secure(&self, socket: TcpStream, role: Role) -> Result<Box<dyn Connection>, ChannelError> {
        if role == Role::Initiator {
            return self.inner.secure(socket, role).await;
        }
        let peer = socket.peer_addr()?.ip().to_canonical();
        if peer != self.client && !self.admits_third_hosts {
            let why = format!("Permission denied: {peer} is a third host, which needs DCAU A");
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, why).into());
        }
        let has_spoken = (self.has_handshake || self.peer_sends) && socket.peek(&mut [0]).await? > 0;
        self.inner.secure(socket, role).await.map_err(|error| match error {
            ChannelError::Authentication(_) if has_spoken && peer == self.client => {
                ChannelError::PeerRefused { cause: error.into(), grace: CLIENT_HOST_GRACE }
            }
            _ => error,
        })
    }
}
