use std::{
    collections::VecDeque,
    convert::Infallible,
    future::poll_fn,
    io,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use blobferry_certs::Role;
use futures::future::OptionFuture;
use socket2::SockRef;
use tokio::{
    net::{TcpListener, TcpStream},
    task::{AbortHandle, JoinError, JoinSet},
    time::{Instant, sleep_until},
};

use super::{
    ChannelError, Connection, Security, Settings,
    dial::{establish, size_buffers, socket_for},
};

/// How much longer than the grace of a refused peer the port waits for handshakes that are under way.
const LAST_HANDSHAKE_TIME: Duration = Duration::from_secs(5);

type Handshake = Result<Box<dyn Connection>, ChannelError>;

/// A data port. Handshakes run side by side, so a peer that fails or stalls in its own holds up no other.
pub(super) struct Listener {
    socket: TcpListener,
    handshakes: JoinSet<Handshake>,
    by_age: VecDeque<AbortHandle>,
    /// Accepted before the transfer, and silent so far. How they are secured may still change.
    silent: VecDeque<TcpStream>,
    /// Peers that have passed, and that no transfer has taken yet.
    passed: VecDeque<Box<dyn Connection>>,
    /// Once a peer has passed, no refusal can fail a transfer.
    has_peer: bool,
    /// Why the latest peer was turned away. It explains a transfer that never starts.
    pub(super) last_refusal: Option<ChannelError>,
    /// Set if that peer was probably the real one: see [`ChannelError::PeerRefused`].
    grace: Option<Duration>,
}

impl Listener {
    pub(super) fn bind(host: IpAddr, settings: &Settings) -> io::Result<(Self, SocketAddr)> {
        let socket = match &settings.ports {
            Some(ports) => listen_within(host, ports, settings),
            None => listen(SocketAddr::new(host, 0), settings),
        }?;
        let address = socket.local_addr()?;
        let listener = Self {
            socket,
            handshakes: JoinSet::new(),
            by_age: VecDeque::new(),
            silent: VecDeque::new(),
            passed: VecDeque::new(),
            has_peer: false,
            last_refusal: None,
            grace: None,
        };
        Ok((listener, address))
    }

    /// The next peer that passes `security`. Cancelling the call loses nothing.
    pub(super) async fn accept(&mut self, security: &Arc<dyn Security>, settings: &Settings) -> Handshake {
        while let Some(socket) = self.silent.pop_front() {
            self.start_handshake(socket, security, settings);
        }
        let mut refused_at = None;
        loop {
            if let Some(connection) = self.passed.pop_front() {
                return Ok(connection);
            }
            let extra = if self.handshakes.is_empty() { Duration::ZERO } else { LAST_HANDSHAKE_TIME };
            let deadline =
                self.grace.map(|grace| *refused_at.get_or_insert_with(Instant::now) + grace + extra);
            tokio::select! {
                biased;
                Some(finished) = self.handshakes.join_next() => self.note(finished, settings)?,
                socket = next_socket(&self.socket) => self.start_handshake(socket?, security, settings),
                Some(()) = OptionFuture::from(deadline.map(sleep_until)) => {
                    return Err(self.last_refusal.take().unwrap_or(ChannelError::NoEndpoint));
                }
            }
        }
    }

    /// Before the transfer, answers peers that begin a handshake, and keeps them for `accept`.
    /// Cancelling the call loses nothing.
    pub(super) async fn accept_early(
        &mut self,
        security: &Arc<dyn Security>,
        settings: &Settings,
    ) -> Result<Infallible, ChannelError> {
        loop {
            tokio::select! {
                Some(finished) = self.handshakes.join_next() => self.note(finished, settings)?,
                socket = next_socket(&self.socket) => {
                    if self.silent.len() >= 2 * settings.max_streams {
                        self.silent.pop_front();
                    }
                    self.silent.push_back(socket?);
                }
                socket = poll_fn(|context| take_readable(&mut self.silent, context)) => {
                    self.start_handshake(socket, security, settings);
                }
            }
        }
    }

    fn start_handshake(&mut self, socket: TcpStream, security: &Arc<dyn Security>, settings: &Settings) {
        self.make_room(2 * settings.max_streams);
        let (security, timeout, buffer) = (security.clone(), settings.stall_timeout, settings.socket_buffer);
        self.by_age.push_back(self.handshakes.spawn(async move {
            size_buffers(SockRef::from(&socket), buffer)?;
            let handshake = tokio::time::timeout(timeout, establish(socket, Role::Acceptor, &*security));
            handshake.await.map_err(|_| ChannelError::Stalled(timeout))?
        }));
    }

    /// Takes note of how a handshake has ended.
    fn note(
        &mut self,
        finished: Result<Handshake, JoinError>,
        settings: &Settings,
    ) -> Result<(), ChannelError> {
        match finished {
            Err(error) if error.is_cancelled() => {}
            Err(error) => return Err(error.into()),
            Ok(Ok(_)) if self.passed.len() >= settings.max_streams => {
                tracing::info!("dropped a data connection: too many wait for their transfer");
            }
            Ok(Ok(connection)) => {
                (self.has_peer, self.last_refusal, self.grace) = (true, None, None);
                self.passed.push_back(connection);
            }
            Ok(Err(error)) => {
                tracing::info!(%error, "dropped a data connection");
                let (cause, grace) = match error {
                    ChannelError::PeerRefused { cause, grace } => (*cause, (!self.has_peer).then_some(grace)),
                    stray => (stray, None),
                };
                // The peer that was most likely the real one explains the failure.
                if grace.unwrap_or(Duration::MAX) <= self.grace.unwrap_or(Duration::MAX) {
                    (self.last_refusal, self.grace) = (Some(cause), grace);
                }
            }
        }
        Ok(())
    }

    /// Drops the oldest handshake if `limit` are running, so that silent peers cannot shut out the real one.
    fn make_room(&mut self, limit: usize) {
        self.by_age.retain(|handshake| !handshake.is_finished());
        if self.by_age.len() >= limit
            && let Some(oldest) = self.by_age.pop_front()
        {
            oldest.abort();
        }
    }
}

async fn next_socket(listener: &TcpListener) -> io::Result<TcpStream> {
    loop {
        match listener.accept().await {
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            accepted => return Ok(accepted?.0),
        }
    }
}

/// Takes out a socket whose peer has sent something, or has gone.
fn take_readable(sockets: &mut VecDeque<TcpStream>, context: &mut Context<'_>) -> Poll<TcpStream> {
    let mut is_readable =
        |socket: &TcpStream| socket.poll_peek(context, &mut tokio::io::ReadBuf::new(&mut [0])).is_ready();
    let place = sockets.iter().position(&mut is_readable);
    place.and_then(|place| sockets.remove(place)).map_or(Poll::Pending, Poll::Ready)
}

/// Ports are taken in turn, so that a late connection seldom finds another transfer behind its port.
fn listen_within(host: IpAddr, ports: &RangeInclusive<u16>, settings: &Settings) -> io::Result<TcpListener> {
    static TURN: AtomicUsize = AtomicUsize::new(0);
    let first = TURN.fetch_add(1, Relaxed) % ports.len().max(1);
    for port in ports.clone().cycle().skip(first).take(ports.len()) {
        match listen(SocketAddr::new(host, port), settings) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            result => return result,
        }
    }
    let why = format!("all ports from {} to {} are in use; try again later", ports.start(), ports.end());
    Err(io::Error::new(io::ErrorKind::AddrInUse, why))
}

fn listen(address: SocketAddr, settings: &Settings) -> io::Result<TcpListener> {
    let socket = socket_for(address, settings.socket_buffer)?;
    // Closed connections would block their port for a minute.
    socket.set_reuseaddr(address.port() != 0)?;
    socket.bind(address)?;
    socket.listen(u32::try_from(4 * settings.max_streams).unwrap_or(u32::MAX))
}
