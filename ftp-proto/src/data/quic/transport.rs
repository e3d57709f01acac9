//! Sockets, windows and congestion control.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

use quinn::{
    Endpoint, EndpointConfig, ServerConfig, TokioRuntime, TransportConfig, VarInt, congestion::BbrConfig,
};
use socket2::SockRef;

/// What one connection may have in flight: 640 MiB a second at a round trip of 50 ms.
pub(super) const WINDOW: u32 = 32 << 20;
/// What the listening end lets one stream have in flight. quinn ends a connection once a stream has 2,048
/// packets waiting with 1,024 gaps between them, as happens when the many streams of an upload overrun a router.
/// This holds fewer packets.
pub(super) const UPLOAD_STREAM_WINDOW: u32 = 2 << 20;
const _: () = assert!(UPLOAD_STREAM_WINDOW / MIN_PACKET_DATA < 2048);
/// What a full packet carries on a path with the smallest datagrams that QUIC allows.
const MIN_PACKET_DATA: u32 = 1150;
/// The same for the connecting end. A download has one stream unless more are asked for, and with 2 MiB that
/// loses a third of its speed under loss. If quinn does end the connection, the client resumes.
pub(super) const DOWNLOAD_STREAM_WINDOW: u32 = 8 << 20;
/// The streams of one transfer, and as many of the last one that have yet to close.
const MAX_STREAMS: u8 = 128;
const SOCKET_BUFFER: usize = 4 << 20;
const KEEP_ALIVE: Duration = Duration::from_secs(10);
const IDLE_MILLISECONDS: u32 = 60_000;

pub(super) fn bind(address: SocketAddr, server: Option<ServerConfig>) -> io::Result<Endpoint> {
    let socket = UdpSocket::bind(address)?;
    SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER)?;
    SockRef::from(&socket).set_send_buffer_size(SOCKET_BUFFER)?;
    Endpoint::new(EndpointConfig::default(), server, socket, Arc::new(TokioRuntime))
}

pub(super) fn settings(stream_window: u32) -> Arc<TransportConfig> {
    let mut config = TransportConfig::default();
    config
        .congestion_controller_factory(Arc::new(BbrConfig::default()))
        .receive_window(WINDOW.into())
        .send_window(WINDOW.into())
        .stream_receive_window(stream_window.into())
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(0u8.into())
        .datagram_receive_buffer_size(None)
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_MILLISECONDS).into()));
    Arc::new(config)
}
