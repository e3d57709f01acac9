//! The servers of one repository, how they are killed, and which of their failures are excused.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use blobferry_chunker::ChunkSize;
use blobferry_dsi::{Backend, Conflict, ErrorKind, Result};
use fastrand::Rng;
use futures::future::join_all;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::{OWNER, content::CHUNK_SIZE, quota, relay::Relay};
use crate::{
    catalog::{Durability, Space, Table},
    engine::repository::ServerId,
    tests::{
        fixture::{Repo, Session},
        services::new_catalog,
    },
};

pub(super) const SERVERS: usize = 3;
/// A request that takes longer is stuck.
const TIME_LIMIT: Duration = Duration::from_secs(120);

pub(super) struct Cluster {
    /// One more server, with a sound link. It makes the checks.
    pub(super) observer: Repo,
    pub(super) servers: Vec<Arc<Server>>,
    collectors: Vec<JoinHandle<()>>,
    stopping: CancellationToken,
    ticks: AtomicU64,
}

impl Cluster {
    pub(super) async fn start(rng: &mut Rng, writes_checkpoints: bool) -> Self {
        let observer = Repo::with(|config| {
            config.catalog = Some(format!("{}&sslmode=disable", new_catalog()));
            config.providers = vec![config.dir.join("packs").to_str().unwrap().to_owned()];
            config.chunk_size = ChunkSize::new(CHUNK_SIZE as u64).unwrap();
            config.journal_interval = Duration::from_millis(500);
            config.checkpoint_from = if writes_checkpoints { 0 } else { u64::MAX };
            // No live server may time out on a loaded machine. `replace` ends the wait for a dead one.
            config.server_timeout = TIME_LIMIT;
        })
        .await;
        let servers = join_all((0..SERVERS).map(|_| Server::start(&observer, rng.fork()))).await;
        let mut cluster = Self {
            observer,
            servers,
            collectors: Vec::new(),
            stopping: CancellationToken::new(),
            ticks: AtomicU64::new(0),
        };
        (0..SERVERS).for_each(|index| cluster.keep_collecting(index));
        cluster
    }

    /// A time that is later than all before it.
    pub(super) fn tick(&self) -> u64 {
        self.ticks.fetch_add(1, SeqCst)
    }

    /// Starts a server in the place of one that was killed, and drops the record of that one, as its time-out
    /// would.
    pub(super) async fn replace(&mut self, index: usize, rng: &mut Rng) {
        let dead = self.servers[index].repo.backend.store.identity.server;
        self.servers[index] = Server::start(&self.observer, rng.fork()).await;
        self.keep_collecting(index);
        let forget = self.observer.backend.store.catalog.write(Durability::Synced, move |txn| {
            Table::<ServerId, ()>::new(Space::Servers).remove(txn, &dead);
            Ok(())
        });
        forget.await.unwrap();
    }

    pub(super) fn cut_writers(&self) -> u64 {
        self.servers.iter().map(|server| server.relay.cut_writers()).sum()
    }

    /// Stops all but the observer.
    pub(super) async fn stop_servers(self) -> Repo {
        self.stopping.cancel();
        for collector in self.collectors {
            collector.await.expect("a collection has failed");
        }
        self.servers.iter().for_each(|server| server.relay.set_faults(false));
        join_all(self.servers.iter().map(|server| server.repo.backend.shutdown())).await;
        self.observer
    }

    fn keep_collecting(&mut self, index: usize) {
        let (server, stopping) = (self.servers[index].clone(), self.stopping.clone());
        self.collectors.push(tokio::spawn(async move {
            while !stopping.is_cancelled() && !server.relay.is_dead() {
                let outcome = server.answer(server.admin.upkeep().collect()).await;
                assert!(
                    outcome.clone().is_none_or(|outcome| outcome.is_ok_and(|done| done.unreadable == 0)),
                    "{outcome:?}"
                );
                // Lets another server have the turn.
                tokio::time::sleep(Duration::from_millis(150)).await;
            }
        }));
    }
}

pub(super) struct Server {
    pub(super) owner: Session,
    pub(super) limited_user: Session,
    admin: Session,
    repo: Repo,
    relay: Relay,
}

impl Server {
    async fn start(first: &Repo, rng: Rng) -> Arc<Self> {
        let relay = Relay::to(first.config.catalog.as_ref().unwrap(), rng).await;
        let repo = first.second(|config| config.catalog = Some(relay.url.clone())).await.unwrap();
        let (owner, limited_user, admin) =
            tokio::join!(repo.login(OWNER), repo.login(quota::USER), repo.admin());
        relay.set_faults(true);
        Arc::new(Self { owner, limited_user, admin, repo, relay })
    }

    /// The database hears nothing more from this server after so many `messages`. Its requests then fail.
    pub(super) async fn kill_after(&self, messages: u64) {
        self.relay.die_after(messages).await;
        self.stop_reconnecting();
        self.repo.backend.shutdown().await;
    }

    fn stop_reconnecting(&self) {
        self.repo.backend.store.catalog.store().close();
    }

    /// Awaits a request to this server. Returns `None` if it has failed with an excuse, and panics if it has
    /// failed without one. A refusal is an answer.
    ///
    /// The excuses are the server's death, and a snapshot that has lost its connection. A transaction that
    /// loses its connection or a race must be run again.
    pub(super) async fn answer<T>(
        &self,
        request: impl Future<Output = Result<T>>,
    ) -> Option<Result<T, ErrorKind>> {
        let cut_readers = self.relay.cut_readers();
        let error = match tokio::time::timeout(TIME_LIMIT, request).await.expect("a request is stuck") {
            Ok(reply) => return Some(Ok(reply)),
            Err(_) if self.relay.is_dead() => return None,
            Err(error) => error,
        };
        match (error.kind(), error.conflict_detail()) {
            (ErrorKind::Unavailable, _) if self.relay.cut_readers() > cut_readers => None,
            (ErrorKind::Unavailable | ErrorKind::Damaged, _)
            | (_, Some(Conflict::LostRace | Conflict::Busy)) => {
                panic!("a live server has failed a request: {error:?}")
            }
            (refusal, _) => Some(Err(refusal)),
        }
    }
}

impl Drop for Server {
    /// A test that fails would otherwise wait for minutes, until the server's requests have given up.
    fn drop(&mut self) {
        self.stop_reconnecting();
    }
}
