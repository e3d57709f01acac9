//! A TCP relay to a port on loopback, whose connections can be watched, delayed and cut.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

pub(crate) struct Relay {
    pub(crate) port: u16,
    /// The server's port, and the open sockets.
    state: Arc<Mutex<(u16, Vec<TcpStream>)>>,
    round_trips: Arc<AtomicU64>,
}

impl Relay {
    pub(crate) fn to(server_port: u16) -> Self {
        Self::watching("127.0.0.1", server_port, |_| {})
    }

    /// Adds `round_trip` to each exchange. Requests that are sent together are delayed together, as on a
    /// long link.
    pub(crate) fn with_latency(server_port: u16, round_trip: Duration) -> Self {
        Self::start("127.0.0.1", server_port, round_trip, |_| {})
    }

    /// Listens on `host`. What a client sends waits for `inspect`.
    pub(crate) fn watching(
        host: &str,
        server_port: u16,
        inspect: impl Fn(&[u8]) + Send + Sync + 'static,
    ) -> Self {
        Self::start(host, server_port, Duration::ZERO, inspect)
    }

    fn start(
        host: &str,
        server_port: u16,
        latency: Duration,
        inspect: impl Fn(&[u8]) + Send + Sync + 'static,
    ) -> Self {
        let inspect = Arc::new(inspect);
        let listener = TcpListener::bind((host, 0)).unwrap();
        let port = listener.local_addr().unwrap().port();
        let (state, round_trips) =
            (Arc::new(Mutex::new((server_port, Vec::new()))), Arc::<AtomicU64>::default());
        let (shared, count) = (Arc::downgrade(&state), round_trips.clone());
        thread::spawn(move || {
            while let (Ok((client, _)), Some(state)) = (listener.accept(), shared.upgrade()) {
                let mut state = state.lock().unwrap();
                let Ok(server) = TcpStream::connect(("127.0.0.1", state.0)) else { continue };
                let (has_asked, count) = (Arc::new(AtomicBool::new(false)), count.clone());
                let (is_due, inspect) = (has_asked.clone(), inspect.clone());
                pass(&client, &server, latency, move |request| {
                    inspect(request);
                    has_asked.store(true, SeqCst);
                });
                pass(&server, &client, Duration::ZERO, move |_| {
                    _ = count.fetch_add(is_due.swap(false, SeqCst).into(), SeqCst)
                });
                state.1.extend([client, server]);
            }
        });
        Self { port, state, round_trips }
    }

    /// How often the server has begun to answer what a client had sent.
    pub(crate) fn round_trips(&self) -> u64 {
        self.round_trips.load(SeqCst)
    }

    /// Ends all connections. New ones go to the port that `meanwhile` gives.
    pub(crate) fn cut(&self, meanwhile: impl FnOnce() -> u16) {
        let mut state = self.state.lock().unwrap();
        state.1.drain(..).for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        state.0 = meanwhile();
    }
}

fn pass(from: &TcpStream, to: &TcpStream, latency: Duration, seen: impl Fn(&[u8]) + Send + 'static) {
    let (from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let _ = to.set_nodelay(true);
    if latency.is_zero() {
        thread::spawn(move || {
            read_each(from, seen, |bytes| to.write_all(bytes).is_ok());
            to.shutdown(Shutdown::Both)
        });
        return;
    }
    let (under_way, arrivals) = mpsc::channel();
    thread::spawn(move || {
        read_each(from, seen, |bytes| under_way.send((Instant::now() + latency, bytes.to_vec())).is_ok())
    });
    thread::spawn(move || {
        let _ = arrivals.iter().try_for_each(|(due, bytes)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        });
        to.shutdown(Shutdown::Both)
    });
}

/// Reads until the connection ends or `forward` returns false.
fn read_each(mut from: TcpStream, seen: impl Fn(&[u8]), mut forward: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; 256 << 10];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        seen(&buffer[..length]);
        if !forward(&buffer[..length]) {
            break;
        }
    }
}
