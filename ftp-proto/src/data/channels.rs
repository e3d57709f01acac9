use std::{
    convert::Infallible,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, future::try_join_all, stream};

use super::{
    ChannelError, Connection, Progress, QuicPath, Security, Settings, Sink, Source, TransferError,
    Unauthenticated,
    dial::{Dialer, connect},
    in_use::InUse,
    listener::Listener,
    receive::{Arrivals, Receiver},
    send::Sender,
};
use crate::Mode;

/// Which way the data flows, seen from this end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To the peer.
    Send,
    /// From the peer.
    Receive,
}

enum Endpoint {
    Listening(Listener),
    /// One address for each stripe.
    Connecting(Vec<SocketAddr>),
    /// Whichever end sends opens the streams.
    Quic(QuicPath),
}

/// The data connections of one control connection.
///
/// After a complete MODE E transfer the endpoint and its connections stay, and the next transfer
/// in the same direction uses them. After any other, a listening end must listen anew.
pub struct Channels {
    settings: Settings,
    mode: Mode,
    security: Arc<dyn Security>,
    streams: usize,
    senders: (u64, u64),
    endpoint: Option<Endpoint>,
    /// The open connections of each stripe.
    cached: Vec<Vec<Box<dyn Connection>>>,
    is_pipelined: bool,
    /// That of the last transfer.
    direction: Option<Direction>,
}

impl Channels {
    /// Starts in stream mode, unauthenticated, with one stream and no endpoint.
    pub fn new(settings: Settings) -> Self {
        let security = Arc::new(Unauthenticated);
        Self {
            settings,
            mode: Mode::Stream,
            security,
            streams: 1,
            senders: (0, 1),
            endpoint: None,
            cached: Vec::new(),
            is_pipelined: false,
            direction: None,
        }
    }

    pub(crate) fn stall_timeout(&self) -> Duration {
        self.settings.stall_timeout
    }

    /// The transfer mode.
    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// Sets the transfer mode. A change closes cached connections.
    pub fn set_mode(&mut self, mode: Mode) {
        if std::mem::replace(&mut self.mode, mode) != mode {
            self.cached.clear();
        }
    }

    /// Sets how new connections are secured, and closes cached ones.
    pub fn set_security(&mut self, security: Arc<dyn Security>) {
        self.security = security;
        self.cached.clear();
    }

    /// Sets the number of connections that MODE E sends on, and returns it, cut to the limit.
    pub fn set_streams(&mut self, streams: usize) -> usize {
        self.streams = streams.min(self.settings.max_streams).max(1);
        self.streams
    }

    /// Makes this end number `place`, from 0, of `count` hosts that each send a part of a MODE E
    /// file on equally many connections. The first one's EOF counts those of all.
    pub fn set_senders(&mut self, place: u64, count: u64) {
        self.senders = (place, count);
    }

    /// Makes the loss of an open MODE E connection fail the next transfer. When files follow each
    /// other unconfirmed, one may be lost with it, and the next would take its place.
    pub fn set_pipelined(&mut self, is_pipelined: bool) {
        self.is_pipelined = is_pipelined;
    }

    /// Sets [`Settings::socket_buffer`] for new connections.
    pub fn set_socket_buffer(&mut self, size: Option<u32>) {
        self.settings.socket_buffer = size;
    }

    /// Starts afresh, listening on a free port of `host`.
    pub fn listen(&mut self, host: IpAddr) -> io::Result<SocketAddr> {
        self.close();
        let (listener, address) = Listener::bind(host, &self.settings)?;
        self.endpoint = Some(Endpoint::Listening(listener));
        Ok(address)
    }

    /// Starts afresh, with a peer that listens at `address`. The transfer opens the connections.
    pub fn connect_to(&mut self, address: SocketAddr) {
        self.connect_to_stripes(vec![address]);
    }

    /// [`connect_to`](Self::connect_to) a MODE E receiver that has one address for each stripe.
    pub fn connect_to_stripes(&mut self, addresses: Vec<SocketAddr>) {
        self.close();
        self.endpoint = (!addresses.is_empty()).then_some(Endpoint::Connecting(addresses));
    }

    /// Starts afresh, with streams of `path` in the place of connections. It lasts through any
    /// number of transfers, in both directions and modes.
    pub fn use_quic(&mut self, path: QuicPath) {
        self.close();
        self.endpoint = Some(Endpoint::Quic(path));
    }

    /// While no transfer runs, lets peers that have connected finish their handshake with `security`.
    /// The next transfer takes them as they are. Cancelling the call loses nothing.
    pub async fn accept_early(&mut self, security: Arc<dyn Security>) -> Infallible {
        if let Some(Endpoint::Listening(listener)) = &mut self.endpoint {
            let Err(error) = listener.accept_early(&security, &self.settings).await;
            tracing::info!(%error, "a data port waits for its transfer");
        }
        std::future::pending().await
    }

    /// Whether the data goes over QUIC.
    pub fn is_quic(&self) -> bool {
        self.quic().is_some()
    }

    /// Where this end connects; empty if it does not.
    pub fn targets(&self) -> &[SocketAddr] {
        match &self.endpoint {
            Some(Endpoint::Connecting(addresses)) => addresses,
            _ => &[],
        }
    }

    /// Closes all connections and forgets the endpoint.
    pub fn close(&mut self) {
        self.endpoint = None;
        self.cached.clear();
    }

    /// Whether a transfer in `direction` would find connections of an earlier one.
    pub fn is_cached(&self, direction: Direction) -> bool {
        self.direction == Some(direction) && self.cached.iter().any(|stripe| !stripe.is_empty())
    }

    /// Refuses a transfer in `direction` that the endpoint does not allow.
    pub fn check(&self, direction: Direction) -> Result<(), ChannelError> {
        let connects = match self.endpoint.as_ref().ok_or(ChannelError::NoEndpoint)? {
            Endpoint::Quic(_) => return Ok(()),
            endpoint => matches!(endpoint, Endpoint::Connecting(_)),
        };
        if self.mode == Mode::Extended && connects != (direction == Direction::Send) {
            return Err(ChannelError::SenderMustConnect);
        }
        if self.mode == Mode::Stream && self.targets().len() > 1 {
            return Err(ChannelError::StripedStream);
        }
        Ok(())
    }

    /// Sends all of `source`. If that fails or is cancelled, the connections are reset.
    pub async fn send<E: Send + 'static>(
        &mut self,
        source: Source<E>,
        progress: &Progress,
    ) -> Result<(), TransferError<E>> {
        self.send_stripes(vec![source], progress).await
    }

    /// [`send`](Self::send) with a source for each of the [`targets`](Self::targets). Stripes beyond
    /// the last source get no data; sources beyond the last stripe go to that stripe.
    pub async fn send_stripes<E: Send + 'static>(
        &mut self,
        sources: Vec<Source<E>>,
        progress: &Progress,
    ) -> Result<(), TransferError<E>> {
        self.begin(Direction::Send)?;
        let (mut sources, timeout) = (sources.into_iter(), self.settings.stall_timeout);
        let mut sender = |count| {
            let own: Vec<_> = sources.by_ref().take(count).collect();
            Sender::new(stream::iter(own).flatten().boxed(), progress.clone())
        };
        if self.mode == Mode::Stream {
            let connection = self.single_connection(Direction::Send).await?;
            return unless_stalled(sender(usize::MAX).stream(connection, timeout), progress, timeout).await;
        }
        let mut cached = std::mem::take(&mut self.cached).into_iter();
        let dialers = self.dialers();
        let stripes = dialers.len();
        let streams = self.streams.min(self.settings.max_streams / stripes).max(1);
        let sending = try_join_all(dialers.into_iter().enumerate().map(|(stripe, dialer)| {
            let (sender, open) = (sender(if stripe + 1 < stripes { 1 } else { usize::MAX }), cached.next());
            sender.blocks(open.unwrap_or_default(), streams, self.senders, dialer)
        }));
        self.cached = unless_stalled(sending, progress, timeout).await?;
        Ok(())
    }

    /// Receives into `sink` up to the end of the file. In stream mode that is the end of the
    /// connection, which a peer that was killed brings about as well.
    pub async fn receive<S: Sink>(
        &mut self,
        sink: Arc<S>,
        progress: &Progress,
    ) -> Result<(), TransferError<S::Error>> {
        self.begin(Direction::Receive)?;
        let receiver = Receiver::new(sink, self.settings.clone(), progress.clone());
        let timeout = self.settings.stall_timeout;
        if self.mode == Mode::Stream {
            let connection = self.single_connection(Direction::Receive).await?;
            return unless_stalled(receiver.stream(connection), progress, timeout).await;
        }
        let cached = self.cached.pop().unwrap_or_default();
        if let Some(path) = self.quic() {
            let receiving = receiver.blocks(cached, self.is_pipelined, Arrivals::Quic(path));
            self.cached = vec![unless_stalled(receiving, progress, timeout).await?];
            return Ok(());
        }
        let mut listener = InUse::new(self.take_listener()?);
        let receiving =
            receiver.blocks(cached, self.is_pipelined, Arrivals::Tcp(&mut listener, &self.security));
        let received = unless_stalled(receiving, progress, timeout).await;
        let open = received.map_err(|error| match (error, listener.last_refusal.take()) {
            (TransferError::Channel(ChannelError::Stalled(_)), Some(refusal)) => refusal.into(),
            (error, _) => error,
        })?;
        self.cached = vec![open];
        self.endpoint = Some(Endpoint::Listening(listener.release()));
        Ok(())
    }

    /// Keeps only the cached connections that are open and serve `direction`.
    pub(super) fn begin(&mut self, direction: Direction) -> Result<(), ChannelError> {
        self.check(direction)?;
        if self.direction.replace(direction) != Some(direction) {
            self.cached.clear();
        }
        let mut is_lost = false;
        for stripe in &mut self.cached {
            let count = stripe.len();
            stripe.retain(|connection| connection.is_open());
            is_lost |= stripe.len() < count;
        }
        if is_lost && self.is_pipelined {
            self.close();
            return Err(ChannelError::Truncated);
        }
        Ok(())
    }

    fn quic(&self) -> Option<&QuicPath> {
        if let Some(Endpoint::Quic(path)) = &self.endpoint { Some(path) } else { None }
    }

    /// One for each stripe.
    fn dialers(&self) -> Vec<Dialer> {
        let buffer = self.settings.socket_buffer;
        let tcp = self.targets().iter().map(|&address| Dialer::Tcp {
            address,
            security: self.security.clone(),
            buffer,
        });
        tcp.chain(self.quic().cloned().map(Dialer::Quic)).collect()
    }

    pub(crate) async fn single_connection(
        &mut self,
        direction: Direction,
    ) -> Result<Box<dyn Connection>, ChannelError> {
        let timeout = self.settings.stall_timeout;
        if let Some(path) = self.quic() {
            let stream =
                async { if direction == Direction::Send { path.open().await } else { path.accept().await } };
            return tokio::time::timeout(timeout, stream)
                .await
                .map_err(|_| ChannelError::Stalled(timeout))?;
        }
        if let [address] = *self.targets() {
            let connecting =
                tokio::time::timeout(timeout, connect(address, &*self.security, self.settings.socket_buffer));
            return connecting
                .await
                .map_err(|_| ChannelError::Connect(address, io::ErrorKind::TimedOut.into()))?;
        }
        let mut listener = self.take_listener()?;
        let accepted = tokio::time::timeout(timeout, listener.accept(&self.security, &self.settings)).await;
        accepted.map_err(|_| listener.last_refusal.unwrap_or(ChannelError::Stalled(timeout)))?
    }

    /// A transfer owns the port, so that late connections of a failed one cannot feed the next.
    fn take_listener(&mut self) -> Result<Listener, ChannelError> {
        match self.endpoint.take() {
            Some(Endpoint::Listening(listener)) => Ok(listener),
            _ => Err(ChannelError::NoEndpoint),
        }
    }
}

async fn unless_stalled<T, E>(
    transfer: impl Future<Output = Result<T, TransferError<E>>>,
    progress: &Progress,
    timeout: Duration,
) -> Result<T, TransferError<E>> {
    tokio::select! {
        result = transfer => result,
        stall = progress.stalled(timeout) => Err(stall.into()),
    }
}
