//! Opening data connections, and setting their sockets up.

use std::{io, net::SocketAddr, sync::Arc};

use blobferry_certs::Role;
use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};

use super::{ChannelError, Connection, QuicPath, Security};

/// How a sender gets another connection.
#[derive(Clone)]
pub(super) enum Dialer {
    Tcp { address: SocketAddr, security: Arc<dyn Security>, buffer: Option<u32> },
    Quic(QuicPath),
}

impl Dialer {
    pub(super) async fn dial(&self) -> Result<Box<dyn Connection>, ChannelError> {
        match self {
            Self::Tcp { address, security, buffer } => connect(*address, &**security, *buffer).await,
            Self::Quic(path) => path.open().await,
        }
    }
}

/// A socket for `address`. Setting its `buffer` size turns the kernel's autotuning off.
pub(super) fn socket_for(address: SocketAddr, buffer: Option<u32>) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    size_buffers(SockRef::from(&socket), buffer)?;
    Ok(socket)
}

pub(super) fn size_buffers(socket: SockRef<'_>, buffer: Option<u32>) -> io::Result<()> {
    let Some(size) = buffer.map(|size| size.min(1 << 30) as usize) else { return Ok(()) };
    socket.set_send_buffer_size(size)?;
    socket.set_recv_buffer_size(size)
}

pub(super) async fn connect(
    address: SocketAddr,
    security: &dyn Security,
    buffer: Option<u32>,
) -> Result<Box<dyn Connection>, ChannelError> {
    let connected = socket_for(address, buffer)?.connect(address).await;
    establish(connected.map_err(|error| ChannelError::Connect(address, error))?, Role::Initiator, security)
        .await
}

pub(super) async fn establish(
    socket: TcpStream,
    role: Role,
    security: &dyn Security,
) -> Result<Box<dyn Connection>, ChannelError> {
    // Handshake flights and EOD blocks are short, and the peer waits for them.
    socket.set_nodelay(true)?;
    security.secure(socket, role).await
}
