//! The connections that have not logged in yet. When the server is full, one of them gives way to a
//! newcomer, so that strangers cannot keep users out. Nothing is limited while there is room.

use std::{
    cmp::Reverse,
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// A program logs in well within this time.
const USUAL_LOGIN_TIME: Duration = Duration::from_secs(5);
/// So many connections may be silent only because their first command is under way.
const FEW: usize = 4;

#[derive(Clone, Default)]
pub struct Connections(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// By the order of arrival.
    waiting: HashMap<u64, Waiting>,
    arrivals: u64,
}

struct Waiting {
    network: IpAddr,
    since: Instant,
    is_silent: bool,
    displaced: CancellationToken,
}

/// One connection's place in the lobby, which it leaves when this is dropped.
pub struct Connection {
    lobby: Connections,
    number: u64,
    /// Cancelled when the connection must give way.
    pub displaced: CancellationToken,
}

impl Connections {
    pub fn enter(&self, peer: IpAddr) -> Connection {
        let (mut state, displaced) = (self.0.lock(), CancellationToken::new());
        state.arrivals += 1;
        let (number, network, since) = (state.arrivals, network_of(peer), Instant::now());
        state
            .waiting
            .insert(number, Waiting { network, since, is_silent: true, displaced: displaced.clone() });
        Connection { lobby: self.clone(), number, displaced }
    }

    /// Displaces a connection of the network that has the most here, and returns whether it did.
    /// A login that is making progress gives way only to a network that has fewer: otherwise a
    /// crowd of honest clients would displace each other, and none would finish.
    pub fn make_room_for(&self, peer: IpAddr) -> bool {
        let waiting = &mut self.0.lock().waiting;
        let mut counts = HashMap::<IpAddr, usize>::new();
        waiting.values().for_each(|one| *counts.entry(one.network).or_default() += 1);
        let now = Instant::now();
        let ranks = waiting.iter().map(|(number, one)| {
            (counts[&one.network], now - one.since > USUAL_LOGIN_TIME, one.is_silent, Reverse(*number))
        });
        let Some((count, is_late, is_silent, Reverse(number))) = ranks.max() else { return false };
        let own = counts.get(&network_of(peer)).copied().unwrap_or(0);
        let gives_way = count > own + 1 || is_late || (is_silent && waiting.len() > FEW);
        gives_way && waiting.remove(&number).inspect(|one| one.displaced.cancel()).is_some()
    }
}

impl Connection {
    pub fn note_command(&self) {
        self.lobby.0.lock().waiting.entry(self.number).and_modify(|own| own.is_silent = false);
    }

    /// From now on the connection is not displaced.
    pub fn leave(&self) {
        self.lobby.0.lock().waiting.remove(&self.number);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.leave();
    }
}

/// One IPv6 host can use every address of its /64.
fn network_of(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn talking(lobby: &Connections, peers: &[&str]) -> Vec<Connection> {
        let places: Vec<_> = peers.iter().map(|peer| lobby.enter(peer.parse().unwrap())).collect();
        places.iter().for_each(Connection::note_command);
        places
    }

    fn displaced(places: &[Connection]) -> Vec<usize> {
        (0..places.len()).filter(|index| places[*index].displaced.is_cancelled()).collect()
    }

    #[test]
    fn the_addresses_of_one_ipv6_network_count_together() {
        let lobby = Connections::default();
        let places = talking(&lobby, &["2001:db8:0:1::1", "2001:db8::1", "2001:db8::2:0:0:1"]);
        assert!(!lobby.make_room_for("2001:db8::3".parse().unwrap()));
        assert!(lobby.make_room_for("2001:db8:0:2::1".parse().unwrap()));
        assert_eq!(displaced(&places), [1]);
    }

    #[test]
    fn ipv4_clients_of_an_ipv6_port_count_apart() {
        let lobby = Connections::default();
        let places = talking(&lobby, &["::ffff:192.0.2.1", "::ffff:192.0.2.2", "::ffff:192.0.2.2"]);
        assert!(lobby.make_room_for("::ffff:192.0.2.3".parse().unwrap()));
        assert_eq!(displaced(&places), [1]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_login_gives_way_to_its_own_network_only_when_it_is_late() {
        let (lobby, peer) = (Connections::default(), "192.0.2.1");
        let places = talking(&lobby, &[peer; 20]);
        assert!(!lobby.make_room_for(peer.parse().unwrap()));
        places[0].leave();
        tokio::time::advance(2 * USUAL_LOGIN_TIME).await;
        assert!(lobby.make_room_for(peer.parse().unwrap()));
        assert_eq!(displaced(&places), [1]);
    }
}
