//! One server's link to PostgreSQL. It delays messages, cuts connections, and can die with its server.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use fastrand::Rng;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::sleep,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// One in so many messages is cut: on a connection that has written, and on another.
const WRITER_CUT_ODDS: u32 = 60;
const READER_CUT_ODDS: u32 = 1500;

pub(super) struct Relay {
    /// The catalog's URL through this relay.
    pub(super) url: String,
    link: Arc<Link>,
}

#[derive(Default)]
struct Link {
    database: String,
    has_faults: AtomicBool,
    cut_writers: AtomicU64,
    cut_readers: AtomicU64,
    /// The link dies with the message that brings this from 1 to 0.
    messages_left: AtomicU64,
    dead: CancellationToken,
    connections: TaskTracker,
}

impl Relay {
    pub(super) async fn to(catalog: &str, mut rng: Rng) -> Self {
        let database = catalog.split(['@', '/']).nth(3).unwrap().to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = catalog.replace(&database, &listener.local_addr().unwrap().to_string());
        let link = Arc::new(Link { database, ..Link::default() });
        let own = link.clone();
        link.connections.spawn(async move {
            while let Some(Ok((server, _))) = own.dead.run_until_cancelled(listener.accept()).await {
                own.connections.spawn(own.clone().carry(server, rng.fork()));
            }
        });
        Self { url, link }
    }

    pub(super) fn set_faults(&self, has_faults: bool) {
        self.link.has_faults.store(has_faults, SeqCst);
    }

    pub(super) fn cut_writers(&self) -> u64 {
        self.link.cut_writers.load(SeqCst)
    }

    /// How many connections were cut that had only read.
    pub(super) fn cut_readers(&self) -> u64 {
        self.link.cut_readers.load(SeqCst)
    }

    pub(super) fn is_dead(&self) -> bool {
        self.link.dead.is_cancelled()
    }

    /// Lets `messages` more pass, and then none. Returns once PostgreSQL has dealt with all that it got.
    pub(super) async fn die_after(&self, messages: u64) {
        self.link.messages_left.store(messages + 1, SeqCst);
        self.link.connections.close();
        self.link.connections.wait().await;
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.link.dead.cancel();
    }
}

impl Link {
    async fn carry(self: Arc<Self>, server: TcpStream, mut rng: Rng) -> std::io::Result<()> {
        let mut database = TcpStream::connect(&self.database).await?;
        [&server, &database].iter().try_for_each(|socket| socket.set_nodelay(true))?;
        if let Ok(in_flight) = self.pass_until_cut(server, &mut database, &mut rng).await {
            // A request can arrive after its sender has given up on it, and has asked what became of it.
            sleep(Duration::from_millis(rng.u64(..40))).await;
            database.write_all(&in_flight).await?;
        }
        database.shutdown().await?;
        database.read_to_end(&mut Vec::new()).await.map(drop)
    }

    /// Closes the server's end, and returns what is still on its way to the database.
    async fn pass_until_cut(
        &self,
        mut server: TcpStream,
        database: &mut TcpStream,
        rng: &mut Rng,
    ) -> std::io::Result<Vec<u8>> {
        let mut has_written = false;
        loop {
            let (mut request, mut answer) = (Vec::with_capacity(1 << 16), Vec::with_capacity(1 << 16));
            let length = tokio::select! {
                length = server.read_buf(&mut request) => length?,
                length = database.read_buf(&mut answer) => length?,
                () = self.dead.cancelled() => 0,
            };
            has_written = has_written || String::from_utf8_lossy(&request).contains("INSERT INTO");
            if length == 0 || self.cuts(has_written, rng) {
                let arrives = if rng.bool() { request.len() } else { rng.usize(..=request.len()) };
                request.truncate(arrives);
                return Ok(request);
            }
            // A delay within a request holds the database between two statements that were sent together.
            let (early, late) = request.split_at(rng.usize(..=request.len()));
            database.write_all(early).await?;
            if let Some(delay) = self.delay(has_written && !request.is_empty(), rng) {
                sleep(delay).await;
            }
            database.write_all(late).await?;
            server.write_all(&answer).await?;
        }
    }

    fn cuts(&self, has_written: bool, rng: &mut Rng) -> bool {
        if self.messages_left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)) == Ok(1) {
            self.dead.cancel();
        }
        let (odds, count) = match has_written {
            true => (WRITER_CUT_ODDS, &self.cut_writers),
            false => (READER_CUT_ODDS, &self.cut_readers),
        };
        let is_cut = self.has_faults.load(SeqCst) && rng.u32(..odds) == 0;
        count.fetch_add(is_cut.into(), SeqCst);
        is_cut || self.dead.is_cancelled()
    }

    /// The long delays are enough for another server to commit meanwhile.
    fn delay(&self, is_writers_request: bool, rng: &mut Rng) -> Option<Duration> {
        let millis = match rng.u8(..100) {
            0 => rng.u64(..40),
            1..20 if is_writers_request => rng.u64(..30),
            1..10 => rng.u64(..3),
            _ => return None,
        };
        self.has_faults.load(SeqCst).then(|| Duration::from_millis(millis))
    }
}
