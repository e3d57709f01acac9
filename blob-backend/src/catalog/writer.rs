//! The thread that runs transactions and commits them in groups.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc,
    },
    task::{Context, Poll},
    thread::JoinHandle,
};

use blobferry_dsi::{Conflict, Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::{
    gate::Gate,
    outbox::Batch,
    store::{Durability, Store, WriteTxn},
    tail::TailWriter,
    txn::Txn,
};
use crate::{errors::closed, threads::spawn_thread};

/// The most transactions in one commit.
const MAX_GROUP: usize = 128;
/// How long a group is run again after conflicts and lost connections.
const RETRY_TIME: std::time::Duration = std::time::Duration::from_secs(60);

/// The outcome of a queued transaction, which runs whether or not this is waited for.
#[must_use]
pub(crate) struct Pending<T>(oneshot::Receiver<Result<T>>);

impl<T> Pending<T> {
    /// Waits on a thread that may block.
    pub(crate) fn wait(self) -> Result<T> {
        self.0.blocking_recv().unwrap_or_else(|_| Err(closed()))
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        Pin::new(&mut self.0).poll(context).map(|reply| reply.unwrap_or_else(|_| Err(closed())))
    }
}

/// The queue has no bound of its own: every caller waits for its reply before it submits again.
pub(super) struct Writer {
    running: Mutex<Option<(Queue, JoinHandle<()>)>>,
    pub(super) synced: watch::Sender<()>,
    pub(super) committer: Arc<Committer>,
}

type Queue = mpsc::Sender<Box<dyn Job>>;

impl Writer {
    pub(super) fn start(store: Arc<dyn Store>) -> Result<Self> {
        let (queue, jobs) = mpsc::channel::<Box<dyn Job>>();
        let synced = watch::Sender::new(());
        let committer = Arc::new(Committer {
            store,
            gate: Gate::default(),
            turn: Mutex::new(None),
            journalled_bytes: 0.into(),
        });
        let (announcer, own) = (synced.clone(), committer.clone());
        let thread = spawn_thread("catalog", move || {
            while let Ok(first) = jobs.recv() {
                let mut group: Vec<_> =
                    std::iter::once(first).chain(jobs.try_iter()).take(MAX_GROUP).collect();
                let committed = contain_panic(|| own.commit_with_retries(&mut group, false));
                if matches!(committed, Ok(Durability::Synced)) {
                    announcer.send_replace(());
                }
                group.into_iter().for_each(|job| job.reply(committed.clone().map(drop)));
            }
        })?;
        Ok(Self { running: Mutex::new(Some((queue, thread))), synced, committer })
    }

    pub(super) fn submit<T: Send + 'static>(
        &self,
        durability: Durability,
        change: impl Fn(&mut Txn) -> Result<T> + Send + 'static,
        is_direct: bool,
    ) -> Pending<T> {
        let (reply, pending) = oneshot::channel();
        let job: Box<dyn Job> = Box::new(Transaction { change, durability, outcome: None, reply });
        if is_direct {
            let mut group = [job];
            let committed = contain_panic(|| self.committer.commit_with_retries(&mut group, true));
            group.into_iter().for_each(|job| job.reply(committed.clone().map(drop)));
        } else if let Some((queue, _)) = &*self.running.lock() {
            // A job that is dropped answers through its closed channel.
            let _ = queue.send(job);
        }
        Pending(pending)
    }

    pub(super) fn stop(&self) {
        let running = self.running.lock().take();
        if let Some((queue, thread)) = running {
            drop(queue);
            let _ = thread.join();
        }
    }
}

pub(super) struct Committer {
    store: Arc<dyn Store>,
    pub(super) gate: Gate,
    /// Held for the length of a transaction.
    turn: Mutex<Option<TailWriter>>,
    journalled_bytes: AtomicU64,
}

impl Committer {
    pub(super) fn journalled_bytes(&self) -> u64 {
        self.journalled_bytes.load(Ordering::Relaxed)
    }

    pub(super) fn keep_tail(&self, tail: TailWriter) {
        self.update_tail(self.turn.lock().insert(tail));
    }

    pub(super) fn shrink(&self, thorough: bool) -> Result<()> {
        contain_panic(|| self.store.shrink(thorough))
    }

    fn commit_with_retries(&self, group: &mut [Box<dyn Job>], is_direct: bool) -> Result<Durability> {
        let (start, mut replays_when_in_doubt) = (std::time::Instant::now(), None);
        loop {
            let admitted = if is_direct { None } else { Some(self.gate.wait_until_open()?) };
            // The database that took an earlier try has failed over, and its commit may have been replayed.
            if replays_when_in_doubt.is_some_and(|replays| replays != self.gate.replays()) {
                let why = "the catalog has failed over; the change may or may not have been made";
                return Err(Error::new(ErrorKind::Unavailable, why));
            }
            let mut tail = self.turn.lock();
            let outcome = self.store.write().and_then(|write_txn| {
                if admitted.as_ref().is_some_and(|admitted| admitted != write_txn.instance()) {
                    self.gate.require_check();
                    return Err(Error::conflict(Conflict::LostRace, "the catalog's database keeps changing"));
                }
                let replays = self.gate.replays();
                self.commit_group(write_txn, group, is_direct).inspect_err(|error| {
                    if error.conflict_detail() != Some(Conflict::Precondition) {
                        replays_when_in_doubt = Some(replays);
                    }
                })
            });
            match outcome {
                Err(error) if error.kind() != ErrorKind::Conflict => return Err(error),
                Err(error) if start.elapsed() >= RETRY_TIME => {
                    return Err(Error::new(ErrorKind::Unavailable, error.to_string()));
                }
                Err(_) => {}
                Ok(durability) => {
                    if let (Some(tail), Durability::Synced) = (&mut *tail, durability) {
                        self.update_tail(tail);
                    }
                    return Ok(durability);
                }
            }
        }
    }

    fn commit_group(
        &self,
        write_txn: Box<dyn WriteTxn + '_>,
        group: &mut [Box<dyn Job>],
        is_direct: bool,
    ) -> Result<Durability> {
        let mut all = Txn::new(&*write_txn);
        let mut durability = Durability::Deferred;
        for job in group {
            let mut txn = Txn::new(&all);
            if let Some(wanted) = job.run(&mut txn) {
                all.absorb(txn.into_changes());
                durability = durability.max(wanted);
            }
        }
        let changes = all.into_changes();
        let batch = if is_direct { None } else { Batch::of(&changes, write_txn.now())? };
        write_txn.commit(&changes, batch.as_ref(), durability)?;
        self.journalled_bytes.fetch_add(batch.map_or(0, |batch| batch.size() as u64), Ordering::Relaxed);
        Ok(durability)
    }

    fn update_tail(&self, tail: &mut TailWriter) {
        if let Err(error) = self.store.read().and_then(|view| tail.follow(&*view)) {
            tracing::debug!(%error, "the catalog's tail is behind");
        }
    }
}

/// A panic in one transaction must not end every later transaction.
fn contain_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
        Err(Error::new(ErrorKind::Damaged, "a catalog transaction broke off; see the server's log"))
    })
}

trait Job: Send {
    /// Returns the durability that the changes need, or `None` to drop them.
    fn run(&mut self, txn: &mut Txn) -> Option<Durability>;

    fn reply(self: Box<Self>, committed: Result<()>);
}

struct Transaction<F, T> {
    change: F,
    durability: Durability,
    outcome: Option<Result<T>>,
    reply: oneshot::Sender<Result<T>>,
}

impl<F: Fn(&mut Txn) -> Result<T> + Send, T: Send> Job for Transaction<F, T> {
    fn run(&mut self, txn: &mut Txn) -> Option<Durability> {
        let outcome = self.outcome.insert(contain_panic(|| (self.change)(txn)));
        outcome.is_ok().then_some(self.durability)
    }

    fn reply(self: Box<Self>, committed: Result<()>) {
        let Self { change, outcome, reply, .. } = *self;
        // What the closure holds (packs, pins) is free by the time its caller goes on.
        drop(change);
        let _ = reply.send(committed.and_then(|()| outcome.unwrap_or_else(|| Err(closed()))));
    }
}
