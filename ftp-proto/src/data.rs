//! Data channels, the same for server and client: stream mode and MODE E, in both directions.
//!
//! A [`Channels`] belongs to one control connection. It is told where to [`listen`](Channels::listen)
//! or [`connect_to`](Channels::connect_to), and then [`send`](Channels::send)s a [`Source`] or
//! [`receive`](Channels::receive)s into a [`Sink`]. Dropping either future cancels the transfer.

mod buffer;
mod channels;
mod connection;
mod dial;
mod in_use;
mod listener;
mod off_thread;
mod progress;
mod quic;
mod receive;
mod security;
mod send;
mod settings;
#[cfg(test)]
mod tests;

use std::{io, net::SocketAddr, time::Duration};

use async_trait::async_trait;
pub use buffer::BufferPool;
use bytes::Bytes;
pub use channels::{Channels, Direction};
pub use connection::{Connection, OverTcp};
use futures::stream::BoxStream;
pub use in_use::CLOSE_DELAY;
pub use progress::Progress;
pub use quic::{QuicPath, QuicPort};
pub use security::{Gsi, Security, Unauthenticated};
pub use settings::Settings;

use crate::ProtocolError;

/// What to send: offsets, each with the consecutive pieces that start there. An item becomes one
/// MODE E block. In stream mode the offsets are ignored, so the items must be in order.
pub type Source<E> = BoxStream<'static, Result<(u64, Vec<Bytes>), E>>;

/// Where received bytes go.
#[async_trait]
pub trait Sink: Send + Sync + 'static {
    /// Why a write failed.
    type Error: Send + 'static;

    /// Takes up to 1 MiB for `offset`; the sender is held back while this waits. In MODE E, calls
    /// come from many tasks in any order, and the sink must watch for gaps and overlaps itself.
    async fn write(&self, offset: u64, data: Bytes) -> Result<(), Self::Error>;
}

/// Why a transfer failed.
#[derive(Debug, thiserror::Error)]
pub enum TransferError<E> {
    /// The source or sink failed.
    #[error(transparent)]
    Local(E),
    /// The network or the peer failed.
    #[error(transparent)]
    Channel(#[from] ChannelError),
}

/// A failure of the data connections.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChannelError {
    /// Neither end was told to listen.
    #[error("no data connection is set up; send PASV or PORT first")]
    NoEndpoint,
    /// The wrong end listens.
    #[error("in MODE E the sender connects; use PASV to upload and PORT to download")]
    SenderMustConnect,
    /// Several stripes were named for a stream.
    #[error("several stripes need MODE E")]
    StripedStream,
    /// The peer cannot be reached.
    #[error("cannot open a data connection to {0}: {1}")]
    Connect(SocketAddr, io::Error),
    /// The peer is not who it must be.
    #[error("data channel authentication failed: {0}")]
    Authentication(String),
    /// From [`Security::secure`] at a data port: the handshake failed, and this was probably the peer
    /// that the transfer waits for. The transfer fails with `cause` unless another passes within `grace`.
    #[error("{cause}")]
    PeerRefused {
        /// Why it failed.
        cause: Box<ChannelError>,
        /// The more likely a stranger, the longer.
        grace: Duration,
    },
    /// A connection failed.
    #[error("the data connection failed: {0}")]
    Broken(#[from] io::Error),
    /// A MODE E connection ended early.
    #[error("a data connection closed before the end of its data")]
    Truncated,
    /// Nothing moved for this long.
    #[error("no data moved for {0:?}")]
    Stalled(Duration),
    /// The peer opened more connections than this limit.
    #[error("a transfer is limited to {0} streams")]
    TooManyStreams(usize),
    /// The peer broke the rules of MODE E.
    #[error(transparent)]
    Protocol(#[from] ProtocolError),
}

impl From<tokio::task::JoinError> for ChannelError {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Broken(error.into())
    }
}
