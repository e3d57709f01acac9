//! Uploads. The network keeps filling the queue while workers cut, hash and pack earlier spans
//! and the disk writes earlier packs. The order is: pack durable, then catalog, then the answer.

mod adler;
mod defragment;
mod delta;
mod ingest;
mod queue;
pub(crate) mod record;
mod staging;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use blobferry_chunker::ChunkSize;
use blobferry_dsi::{ByteRanges, Conflict, Coverage, Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;

use self::staging::Staging;
use super::{
    Core,
    blobs::{Content, Overdraft, Published, Version, versions},
    tree::shape::SPAN,
};
use crate::{
    catalog::{Durability, Txn, View},
    encoding,
    random::random,
};

pub(crate) use adler::Recent;
pub(crate) use queue::Queue;
pub(crate) use record::{Claim, UploadId};

/// How an upload is staged.
#[derive(Clone)]
pub(crate) struct Plan {
    /// Where its first byte is expected to land. A wrong guess costs only new leaves.
    pub(crate) start: u64,
    pub(crate) chunk_size: ChunkSize,
    /// The copies that its new packs get, if that is more than the repository's count.
    pub(crate) replicas: u8,
    /// Who is charged for what it holds. An upload with a payer is kept for a resume when its
    /// handle is dropped.
    pub(crate) payer: Option<Payer>,
}

#[derive(Clone)]
pub(crate) struct Payer {
    pub(crate) account: String,
    /// Runs after the account was charged, and fails if that is more than it may hold.
    pub(crate) admit: Arc<Admit>,
    pub(crate) overdraft: Arc<dyn Overdraft>,
}

type Admit = dyn Fn(&mut Txn, &str) -> Result<()> + Send + Sync;

impl Plan {
    /// For an upload that goes with its handle.
    pub(crate) fn private(start: u64, chunk_size: ChunkSize) -> Self {
        Self { start, chunk_size, replicas: 0, payer: None }
    }
}

/// Data on its way into the store. Offsets count from its first byte.
pub(crate) struct Upload {
    staging: Arc<Staging>,
    /// `None` in a stripe, whose ranges are scattered; the catalog finds its overlaps.
    coverage: Mutex<Option<Coverage>>,
    /// The queue's time at the last checkpoint.
    last_checkpoint: AtomicU64,
    presence: Presence,
}

impl Upload {
    /// Starts an upload, in one transaction with `plan`, and passes on what else that found.
    pub(crate) async fn begin<T: Send + 'static>(
        core: Arc<Core>,
        plan: impl Fn(&mut Txn, UploadId) -> Result<(Plan, T)> + Send + 'static,
    ) -> Result<(Self, T)> {
        let claim = Claim::random();
        let presence = Presence::new(core.clone(), claim);
        let create = move |txn: &mut Txn| {
            let (plan, found) = plan(txn, claim.upload)?;
            claim.create(txn, plan.start, plan.payer.as_ref().map(|payer| payer.account.clone()));
            Ok((plan, found))
        };
        let (plan, found) = core.add(Durability::Deferred, create).await?;
        let staging = Staging::new(core, claim, plan);
        Ok((
            Self {
                staging,
                coverage: Mutex::new(Some(Coverage::default())),
                last_checkpoint: 0.into(),
                presence,
            },
            found,
        ))
    }

    /// Continues the upload that `find` picks, of which `kept` must be stored.
    pub(crate) async fn resume(
        core: Arc<Core>,
        kept: ByteRanges,
        find: impl Fn(&dyn View) -> Result<(UploadId, Plan)> + Send + 'static,
    ) -> Result<Self> {
        let (holder, coverage) = (random(), Mutex::new(Some(kept.clone().into())));
        let take_over = move |txn: &mut Txn| {
            let (upload, plan) = find(txn)?;
            let claim = Claim { upload, holder };
            Ok((claim, Plan { start: claim.take_over(txn, &kept)?, ..plan }))
        };
        let (claim, plan) = core.catalog.write(Durability::Synced, take_over).await?;
        let presence = Presence::new(core.clone(), claim);
        Ok(Self { staging: Staging::new(core, claim, plan), coverage, last_checkpoint: 0.into(), presence })
    }

    /// Another handle on the upload that gave `ticket`, for a stripe.
    pub(crate) async fn join(core: Arc<Core>, ticket: &[u8], plan: Plan) -> Result<Self> {
        let claim: Claim = borsh::from_slice(ticket)
            .map_err(|_| Error::new(ErrorKind::Invalid, "the ticket is malformed"))?;
        let presence = Presence::new(core.clone(), claim);
        let record = core.catalog.read(move |view| claim.load(view)).await?;
        if record.account.as_ref() != plan.payer.as_ref().map(|payer| &payer.account) {
            return Err(Error::new(
                ErrorKind::PermissionDenied,
                "the ticket is for an upload to another place",
            ));
        }
        let staging = Staging::new(core, claim, Plan { start: record.start, ..plan });
        Ok(Self { staging, coverage: Mutex::new(None), last_checkpoint: 0.into(), presence })
    }

    pub(crate) fn ticket(&self) -> Vec<u8> {
        encoding::to_bytes(&self.staging.claim)
    }

    /// Has the commit expect `length` bytes, which stripes have stored.
    pub(crate) fn expect_stripes(&self, length: u64) -> Result<()> {
        let mut coverage = Coverage::default();
        coverage.add(0, length as usize)?;
        *self.coverage.lock() = Some(coverage);
        Ok(())
    }

    pub(crate) fn id(&self) -> UploadId {
        self.staging.claim.upload
    }

    /// See [`blobferry_dsi::Upload::write`].
    pub(crate) async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        self.enqueue(offset, data).await.inspect_err(|error| self.staging.fail(error))
    }

    /// See [`blobferry_dsi::Upload::checkpoint`]. Spans that began to fill since the last one are
    /// left to fill, so that on a fast link a checkpoint changes no cut.
    pub(crate) async fn checkpoint(&self) -> Result<ByteRanges> {
        self.checkpoint_until(self.last_checkpoint.load(Ordering::Relaxed)).await
    }

    /// A checkpoint of the spans that began to fill no later than `time` of the queue.
    pub(crate) async fn checkpoint_until(&self, time: u64) -> Result<ByteRanges> {
        let staging = self.staging.clone();
        let now = staging.core.queue.flush(&staging, time);
        self.last_checkpoint.fetch_max(now, Ordering::Relaxed);
        // A task of its own, so that a caller who stops waiting loses no data.
        tokio::spawn(async move { staging.checkpoint().await }).await?
    }

    /// Ends the upload in one synced transaction with `publish`, which makes a version of it.
    pub(crate) async fn commit<T: Send + 'static>(
        &self,
        publish: impl Fn(&mut Txn, &Content) -> Result<(Published, T)> + Send + 'static,
    ) -> Result<T> {
        let (mut published, outcome) = self.finish(publish).await?;
        let Version { blob, number, record } = published.version;
        if let Some(digest) =
            self.staging.sums.lock().digest(record.size).filter(|_| self.staging.plan.start == 0)
        {
            self.staging.core.recent_digests.add((blob, number), digest);
        }
        published.fragmented.append(&mut self.staging.fragmented.lock());
        self.staging.core.tidy_after(&published, self.staging.plan.chunk_size).await;
        Ok(outcome)
    }

    /// Ends the upload in one synced transaction with `consume`, which is given its content.
    pub(super) async fn finish<T: Send + 'static>(
        &self,
        consume: impl Fn(&mut Txn, &Content) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.staging.check()?;
        let length = self.coverage.lock().as_ref().ok_or(ErrorKind::Unsupported)?.complete_length();
        let length = length.inspect_err(|error| self.staging.fail(error))?;
        self.staging.core.queue.flush(&self.staging, u64::MAX);
        let claim = self.staging.claim;
        let outcome = self.staging.settle(move |txn, record| {
            // A write that was cancelled, or a deferred commit that was undone, shows here.
            if let Some(gap) = record.stored().gaps(&(0..length)).next() {
                let message =
                    format!("bytes {}-{} of the upload were not stored; send them again", gap.start, gap.end);
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
            if record.stored().overlaps(&(length..u64::MAX)) {
                return Err(Error::new(
                    ErrorKind::Invalid,
                    format!("the upload has bytes beyond the {length} that were counted"),
                ));
            }
            record::uncharge(txn, record)?;
            let range = record.start..record.start + length;
            let outcome = consume(txn, &Content { tree: record.tree, range, is_whole_tree: false })?;
            claim.remove(txn, record)?;
            Ok(outcome)
        });
        let outcome = outcome.await?;
        self.staging.fail(&Error::new(ErrorKind::Invalid, "the upload is committed already"));
        self.presence.end();
        Ok(outcome)
    }

    /// Checks and records a write, and returns where it lies in the upload's tree.
    fn accept(&self, offset: u64, length: u64) -> Result<u64> {
        self.staging.check()?;
        let position = versions::checked_end(self.staging.plan.start, offset)?;
        versions::checked_end(position, length)?;
        self.coverage.lock().as_mut().map(|coverage| coverage.add(offset, length as usize)).transpose()?;
        self.presence.touch();
        Ok(position)
    }

    async fn enqueue(&self, offset: u64, mut data: Bytes) -> Result<()> {
        let mut position = self.accept(offset, data.len() as u64)?;
        while !data.is_empty() {
            let piece = data.split_to(data.len().min((SPAN - position % SPAN) as usize));
            let length = piece.len() as u64;
            self.staging.core.queue.push(&self.staging, position, piece).await?;
            position += length;
        }
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.staging.fail(&Error::conflict(Conflict::Precondition, "the upload was cancelled"));
        self.staging.core.queue.forget(&self.staging);
        let lacks_room = |error: Error| matches!(error.kind(), ErrorKind::NoSpace | ErrorKind::QuotaExceeded);
        if self.staging.check().is_err_and(lacks_room) {
            let claim = self.staging.claim;
            // If this fails too, the upload expires in the usual way.
            drop(self.staging.core.catalog.write(Durability::Deferred, move |txn| claim.give_up(txn)));
        }
    }
}

/// The handles of uploads on this server, with the time of their last write.
#[derive(Default)]
pub(super) struct Active(Mutex<HashMap<[u8; 8], (Claim, Instant)>>);

impl Active {
    /// In milliseconds.
    pub(super) fn idle_times(&self) -> Vec<(Claim, u64)> {
        self.0.lock().values().map(|(claim, time)| (*claim, time.elapsed().as_millis() as u64)).collect()
    }
}

/// An entry in [`Active`], made before the catalog hears of the upload.
struct Presence {
    core: Arc<Core>,
    handle: [u8; 8],
    claim: Claim,
}

impl Presence {
    fn new(core: Arc<Core>, claim: Claim) -> Self {
        let presence = Self { core, handle: random(), claim };
        presence.touch();
        presence
    }

    fn touch(&self) {
        self.core.active_uploads.0.lock().insert(self.handle, (self.claim, Instant::now()));
    }

    /// Returns whether the entry was still there.
    fn end(&self) -> bool {
        self.core.active_uploads.0.lock().remove(&self.handle).is_some()
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        if self.end() {
            self.core.garbage.notify_one();
        }
    }
}
