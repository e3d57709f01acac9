//! Takes an upload's data from the upload queue into its unpublished tree.
//!
//! The queue hands over one *span* at a time: 4 MiB of the file. A job turns it into *runs* of consecutive
//! bytes, described by *extents*, each of which points into a chunk. A chunk is new, or a *dedup hit*.
//!
//! A span's bytes are dropped as soon as its new chunks are in a pack and its dedup hits are confirmed. Its
//! extents then wait, and join the tree in batches once their packs are durable.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
};

use blobferry_dsi::{ByteRanges, Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, watch};

use super::{
    adler::AdlerSums,
    ingest::{Dedup, Ingester},
    plan::UploadPlan,
    record::{UploadClaim, UploadRecord},
    work::{Run, Work},
};
use crate::{
    catalog::{Durability, Txn},
    engine::{blobs::Transactions, packs::CheckedPacks, tree::shape::SPAN},
};

/// When the waiting runs have this many extents, all but the newest fifth join the tree. Large
/// batches touch each page of the chunk index less often but take memory, and the newest runs are
/// those whose packs are still being written.
const MAX_WAITING_EXTENTS: usize = 32_000;
/// A run counts as at least this many, so that sparse data joins the tree too.
const MIN_EXTENTS_OF_RUN: usize = 100;

static SERIALS: AtomicU64 = AtomicU64::new(0);

pub(super) struct Staging {
    ingester: Arc<Ingester>,
    transactions: Arc<Transactions>,
    pub(super) claim: UploadClaim,
    pub(super) plan: UploadPlan,
    /// Tells this handle from every other in the process.
    pub(super) serial: u64,
    /// The serial numbers of the jobs under way.
    jobs: watch::Sender<BTreeSet<u64>>,
    /// The runs of finished jobs that are not in the tree yet, oldest first.
    waiting: Mutex<Vec<Run>>,
    /// Held from taking runs out of `waiting` until they are in the tree.
    attaching: tokio::sync::Mutex<()>,
    /// The spans that have gathered many tiny extents, to be cut afresh after the commit.
    pub(super) fragmented: Mutex<BTreeSet<u64>>,
    /// The Adler-32 sums of the spans that arrived as plain bytes and had no dedup hits.
    pub(super) sums: Mutex<AdlerSums>,
    /// The packs of dedup hits that this upload has already checked for being there.
    checked_packs: Arc<CheckedPacks>,
    failure: OnceLock<Error>,
}

impl Staging {
    pub(super) fn new(
        ingester: Arc<Ingester>,
        transactions: Arc<Transactions>,
        claim: UploadClaim,
        plan: UploadPlan,
    ) -> Arc<Self> {
        Arc::new(Self {
            ingester,
            transactions,
            claim,
            plan,
            serial: SERIALS.fetch_add(1, Ordering::Relaxed),
            jobs: watch::Sender::default(),
            waiting: Mutex::default(),
            attaching: tokio::sync::Mutex::default(),
            fragmented: Mutex::default(),
            sums: Mutex::default(),
            checked_packs: Arc::default(),
            failure: OnceLock::new(),
        })
    }

    /// How many bytes the upload can put into span number `span`: fewer in its first, if it starts midway.
    pub(super) fn bytes_in_span(&self, span: u64) -> u64 {
        SPAN.min((span + 1) * SPAN - self.plan.start)
    }

    /// Returns the upload's first error, if it has had one. Any error ends the upload.
    pub(super) fn check(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |error| Err(error.clone()))
    }

    pub(super) fn fail(&self, error: &Error) {
        self.failure.get_or_init(|| error.clone());
    }

    pub(super) fn start_job(self: Arc<Self>, work: Work, charge: OwnedSemaphorePermit) {
        let job = Job::new(self, charge);
        tokio::spawn(async move {
            let outcome = job.staging.process(work).await;
            job.end(outcome);
        });
    }

    /// Makes durable all that has left the queue, and returns the ranges that the upload holds.
    pub(super) async fn checkpoint(&self) -> Result<ByteRanges> {
        let check_quota = self.quota_check();
        self.flush_and_run(move |txn, record| check_quota(txn, record).map(|()| record.stored())).await
    }

    /// Adds all that has left the queue to the tree, and runs `then`, in one synced transaction.
    pub(super) async fn flush_and_run<T: Send + 'static>(
        &self,
        then: impl Fn(&mut Txn, &UploadRecord) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let last_job = self.jobs.borrow().last().copied();
        // The sender is in `self`, so the wait cannot fail.
        let _ = self
            .jobs
            .subscribe()
            .wait_for(|jobs| jobs.first().is_none_or(|first| Some(*first) > last_job))
            .await;
        let _turn = self.attaching.lock().await;
        self.check()?;
        let runs = std::mem::take(&mut *self.waiting.lock());
        self.attach(runs, Durability::Synced, then).await.inspect_err(|error| self.fail(error))
    }

    /// The check of the payer's quota, for a transaction that leaves the upload unfinished.
    fn quota_check(&self) -> impl Fn(&mut Txn, &UploadRecord) -> Result<()> + Send + 'static {
        let payer = self.plan.payer.clone();
        move |txn: &mut Txn, _: &UploadRecord| {
            payer.as_ref().map_or(Ok(()), |payer| (payer.check_quota)(txn, &payer.account))
        }
    }

    async fn process(&self, work: Work) -> Result<()> {
        let work = Arc::new(work);
        let ingested = self.ingest(&work, true).await?;
        let runs = match self.confirm_hits(ingested).await? {
            Some(runs) => runs,
            None => self.ingest(&work, false).await?,
        };
        drop(work);
        self.add_sums(&runs);
        if self.add_waiting(runs)? {
            let _turn = self.attaching.lock().await;
            let oldest = self.take_oldest();
            if !oldest.is_empty() {
                // The failure is noted before the lock is released, so that no flush goes on without these runs.
                let attached = self.attach(oldest, Durability::Deferred, self.quota_check()).await;
                attached.inspect_err(|error| self.fail(error))?;
            }
        }
        Ok(())
    }

    /// Adds to the Adler-32 that answers a CKSM without a read. A run with dedup hits is left out, which makes
    /// the sum incomplete: nobody has verified the stored copies of those chunks, so the CKSM must read them.
    fn add_sums(&self, runs: &[Run]) {
        let mut sums = self.sums.lock();
        *sums =
            runs.iter().filter(|run| run.hits.is_empty()).map(|run| run.sums).fold(*sums, AdlerSums::plus);
    }

    async fn ingest(&self, work: &Arc<Work>, dedup: bool) -> Result<Vec<Run>> {
        self.check()?;
        let (ingester, work, plan) = (self.ingester.clone(), work.clone(), self.plan.clone());
        let checked = self.checked_packs.clone();
        self.ingester
            .workers
            .run(move || ingester.ingest(&work, &plan, Dedup { is_on: dedup, checked: &checked }))
            .await
    }

    /// Takes references to the dedup hits. Returns `None` if one is gone, and the span must be stored from
    /// its bytes after all.
    async fn confirm_hits(&self, runs: Vec<Run>) -> Result<Option<Vec<Run>>> {
        let hits: Vec<_> = runs
            .iter()
            .filter(|run| !run.hits.is_empty())
            .map(|run| (run.range.clone(), run.hits.clone()))
            .collect();
        if hits.is_empty() {
            return Ok(Some(runs));
        }
        let claim = self.claim;
        let confirmed = self
            .transactions
            .catalog
            .write(Durability::Deferred, move |txn| claim.hold_hits(txn, &hits))
            .await?;
        Ok(confirmed.then_some(runs))
    }

    /// Adds `runs` to `waiting`, and returns whether a batch is due. Fails if the pack of a waiting run
    /// could not be written. That only fails early: `attach` waits for every pack.
    fn add_waiting(&self, runs: Vec<Run>) -> Result<bool> {
        let mut waiting = self.waiting.lock();
        waiting.extend(runs);
        match waiting.iter().find_map(|run| run.new_chunks.last()?.failure()) {
            Some(error) => Err(error.clone()),
            None => Ok(batch_len(&waiting) > 0),
        }
    }

    fn take_oldest(&self) -> Vec<Run> {
        let mut waiting = self.waiting.lock();
        let count = batch_len(&waiting);
        waiting.drain(..count).collect()
    }

    async fn attach<T: Send + 'static>(
        &self,
        runs: Vec<Run>,
        durability: Durability,
        then: impl Fn(&mut Txn, &UploadRecord) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.ingester.packer.flush(&runs.iter().flat_map(|run| &run.new_chunks).collect::<Vec<_>>()).await?;
        let claim = self.claim;
        let attach = move |txn: &mut Txn| {
            let (record, fragmented) = claim.attach(txn, &runs)?;
            Ok((then(txn, &record)?, fragmented))
        };
        // Lets the transaction go over the quota, if purging the user's deleted files makes up for it.
        let overdraft = self.plan.payer.as_ref().map(|payer| &*payer.overdraft);
        let (outcome, fragmented) =
            self.transactions.write_with_overdraft(overdraft, durability, attach).await?;
        self.fragmented.lock().extend(fragmented);
        Ok(outcome)
    }
}

/// How many of the oldest `waiting` runs should join the tree now.
fn batch_len(waiting: &[Run]) -> usize {
    let loads = waiting.iter().map(|run| run.extents.len().max(MIN_EXTENTS_OF_RUN));
    if loads.clone().sum::<usize>() < MAX_WAITING_EXTENTS {
        return 0;
    }
    let totals_before = loads.scan(0, |total, load| Some(std::mem::replace(total, *total + load)));
    totals_before.take_while(|total| *total < MAX_WAITING_EXTENTS * 4 / 5).count()
}

/// The job for one span. It keeps the span's share of the queue until it ends, which slows the sender to the
/// pace of the catalog too.
struct Job {
    staging: Arc<Staging>,
    serial: u64,
    ended: bool,
    _charge: OwnedSemaphorePermit,
}

impl Job {
    fn new(staging: Arc<Staging>, charge: OwnedSemaphorePermit) -> Self {
        let serial = SERIALS.fetch_add(1, Ordering::Relaxed);
        // Waiters care only for jobs that end, so none is woken.
        staging.jobs.send_if_modified(|jobs| {
            jobs.insert(serial);
            false
        });
        Self { staging, serial, ended: false, _charge: charge }
    }

    fn end(mut self, outcome: Result<()>) {
        self.ended = true;
        if let Err(error) = outcome {
            self.staging.fail(&error);
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if !self.ended {
            self.staging
                .fail(&Error::new(ErrorKind::Unavailable, "the work on a part of the upload was cut short"));
        }
        self.staging.jobs.send_modify(|jobs| {
            jobs.remove(&self.serial);
        });
    }
}
