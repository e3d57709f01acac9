//! The limit on open connections.
//!
//! When the server is full, a connection that has not logged in is displaced by a new one, so that
//! strangers cannot keep users out. While there is room, one address may use all of it.

use std::{
    cmp::Reverse,
    collections::HashMap,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::Span;

/// A program logs in well within this time.
const USUAL_LOGIN_TIME: Duration = Duration::from_secs(5);
/// While no more connections than this wait to log in, a silent one may just be slow, and is left alone.
const FEW_WAITING: usize = 4;

/// The open connections of all protocols.
#[derive(Clone)]
pub(crate) struct Connections(Arc<Mutex<State>>);

struct State {
    limit: usize,
    /// How many connections are open, logged in or not.
    open: Gauge,
    /// Those that have not logged in, by their numbers.
    waiting: HashMap<u64, Waiting>,
    last_number: u64,
}

struct Waiting {
    network: IpAddr,
    since: Instant,
    /// Whether it has sent no request yet.
    is_silent: bool,
    displaced: CancellationToken,
}

/// One connection. It counts against the limit until this is dropped.
pub struct Connection {
    all: Connections,
    /// Rises with the order of arrival.
    number: u64,
    displaced: CancellationToken,
    wrong_passwords: AtomicU32,
    span: Span,
}

impl Connections {
    /// The count of open connections is kept in `open`.
    pub(crate) fn new(limit: usize, open: Gauge) -> Self {
        Self(Arc::new(Mutex::new(State { limit, open, waiting: HashMap::new(), last_number: 0 })))
    }

    /// `None` if the server is full, and no connection can be displaced for one from `peer`.
    pub(crate) fn accept(&self, peer: SocketAddr) -> Option<Connection> {
        let (mut state, network) = (self.0.lock(), network_of(peer.ip()));
        if state.open.get() as usize >= state.limit && !state.displace_one_for(network) {
            return None;
        }
        state.open.inc();
        state.last_number += 1;
        let (number, displaced) = (state.last_number, CancellationToken::new());
        let waiting =
            Waiting { network, since: Instant::now(), is_silent: true, displaced: displaced.clone() };
        state.waiting.insert(number, waiting);
        let span = tracing::info_span!("session", %peer, user = tracing::field::Empty);
        Some(Connection { all: self.clone(), number, displaced, wrong_passwords: AtomicU32::new(0), span })
    }
}

impl State {
    /// Displaces a waiting connection of the network that has the most of them, and returns whether it did.
    /// A login that is making progress is displaced only for a network that has at least two fewer.
    /// Otherwise a crowd of honest clients would displace each other, and none would finish.
    fn displace_one_for(&mut self, newcomer: IpAddr) -> bool {
        let mut counts = HashMap::<IpAddr, usize>::new();
        self.waiting.values().for_each(|one| *counts.entry(one.network).or_default() += 1);
        let now = Instant::now();
        let ranks = self.waiting.iter().map(|(number, one)| {
            (counts[&one.network], now - one.since > USUAL_LOGIN_TIME, one.is_silent, Reverse(*number))
        });
        let Some((count, is_late, is_silent, Reverse(number))) = ranks.max() else { return false };
        let newcomers_count = counts.get(&newcomer).copied().unwrap_or(0);
        let must_go =
            count > newcomers_count + 1 || is_late || (is_silent && self.waiting.len() > FEW_WAITING);
        must_go && self.waiting.remove(&number).inspect(|one| one.displaced.cancel()).is_some()
    }
}

impl Connection {
    /// Serve the connection in this span. It gives each log record the client's address and, after the login, the user.
    pub fn span(&self) -> &Span {
        &self.span
    }

    /// Cancelled when the protocol must close this connection, because a new one has taken its place.
    pub fn displaced(&self) -> &CancellationToken {
        &self.displaced
    }

    /// Notes that the client has sent a request. Silent connections are displaced first.
    pub fn note_request(&self) {
        self.all.0.lock().waiting.entry(self.number).and_modify(|own| own.is_silent = false);
    }

    /// From now on the connection is never displaced.
    pub(crate) fn note_login(&self) {
        self.all.0.lock().waiting.remove(&self.number);
    }

    /// Returns the count so far.
    pub(crate) fn count_wrong_password(&self) -> u32 {
        self.wrong_passwords.fetch_add(1, Relaxed).saturating_add(1)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut state = self.all.0.lock();
        state.waiting.remove(&self.number);
        state.open.dec();
    }
}

/// What counts as one address: an IPv4 address, or an IPv6 /64, all of which one host can use.
fn network_of(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(ip: &str) -> SocketAddr {
        SocketAddr::new(ip.parse().unwrap(), 50_000)
    }

    /// A server that these peers fill. Each has sent a request, and none has logged in.
    fn full_of(peers: &[&str]) -> (Connections, Vec<Connection>) {
        let all = Connections::new(peers.len(), Gauge::default());
        let open: Vec<_> = peers.iter().map(|peer| all.accept(address(peer)).unwrap()).collect();
        open.iter().for_each(Connection::note_request);
        (all, open)
    }

    fn accepts(all: &Connections, peer: &str) -> bool {
        all.accept(address(peer)).is_some()
    }

    fn displaced(open: &[Connection]) -> Vec<usize> {
        (0..open.len()).filter(|index| open[*index].displaced.is_cancelled()).collect()
    }

    #[test]
    fn the_addresses_of_one_ipv6_network_count_together() {
        let (all, open) = full_of(&["2001:db8:0:1::1", "2001:db8::1", "2001:db8::2:0:0:1"]);
        assert!(!accepts(&all, "2001:db8::3"));
        assert!(accepts(&all, "2001:db8:0:2::1"));
        assert_eq!(displaced(&open), [1]);
    }

    #[test]
    fn ipv4_clients_of_an_ipv6_port_count_apart() {
        let (all, open) = full_of(&["::ffff:192.0.2.1", "::ffff:192.0.2.2", "::ffff:192.0.2.2"]);
        assert!(accepts(&all, "::ffff:192.0.2.3"));
        assert_eq!(displaced(&open), [1]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_login_is_displaced_for_its_own_network_only_when_it_is_late() {
        let peer = "192.0.2.1";
        let (all, open) = full_of(&[peer; 20]);
        assert!(!accepts(&all, peer));
        open[0].note_login();
        tokio::time::advance(2 * USUAL_LOGIN_TIME).await;
        assert!(accepts(&all, peer));
        assert_eq!(displaced(&open), [1]);
    }

    #[test]
    fn a_closed_connection_makes_room() {
        let (all, mut open) = full_of(&["192.0.2.1"]);
        assert!(!accepts(&all, "192.0.2.1"));
        open.clear();
        assert!(accepts(&all, "192.0.2.1"));
    }
}
