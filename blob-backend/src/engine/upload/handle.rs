//! The handle through which a client writes, checkpoints and finishes one upload.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use blobferry_dsi::{ByteRanges, Conflict, Coverage, Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    active::ActiveEntry,
    plan::UploadPlan,
    record::{self, UploadClaim, UploadId},
    staging::Staging,
    uploads::Uploads,
};
use crate::{
    catalog::{Durability, Txn, View},
    encoding,
    engine::{
        blobs::{Content, versions},
        tree::shape::SPAN,
    },
    random::random_bytes,
};

/// Data on its way into the store. Offsets count from its first byte.
pub(crate) struct Upload {
    pub(super) uploads: Arc<Uploads>,
    pub(super) staging: Arc<Staging>,
    /// The ranges written so far. A stripe has `None`, because its ranges are scattered; the catalog finds
    /// its overlaps.
    coverage: Mutex<Option<Coverage>>,
    /// The queue's logical clock at the last checkpoint.
    last_checkpoint: AtomicU64,
    active_entry: ActiveEntry,
}

impl Upload {
    /// Starts an upload. `plan` runs in the transaction that creates it, and its second result is passed on.
    pub(crate) async fn begin<T: Send + 'static>(
        uploads: Arc<Uploads>,
        plan: impl Fn(&mut Txn, UploadId) -> Result<(UploadPlan, T)> + Send + 'static,
    ) -> Result<(Self, T)> {
        let claim = UploadClaim::random();
        let active_entry = ActiveEntry::new(uploads.active.clone(), claim);
        let create = move |txn: &mut Txn| {
            let (plan, found) = plan(txn, claim.upload)?;
            claim.create(txn, &plan);
            Ok((plan, found))
        };
        let (plan, found) = uploads.transactions.write_if_room(Durability::Deferred, create).await?;
        let staging = uploads.new_staging(claim, plan);
        Ok((
            Self {
                staging,
                coverage: Mutex::new(Some(Coverage::default())),
                last_checkpoint: 0.into(),
                active_entry,
                uploads,
            },
            found,
        ))
    }

    /// Continues the upload that `find` picks, of which `kept` must be stored.
    pub(crate) async fn resume(
        uploads: Arc<Uploads>,
        kept: ByteRanges,
        find: impl Fn(&dyn View) -> Result<(UploadId, UploadPlan)> + Send + 'static,
    ) -> Result<Self> {
        let (holder, coverage) = (random_bytes(), Mutex::new(Some(kept.clone().into())));
        let take_over = move |txn: &mut Txn| {
            let (upload, plan) = find(txn)?;
            let claim = UploadClaim { upload, holder };
            Ok((claim, UploadPlan { start: claim.take_over(txn, &kept)?, ..plan }))
        };
        let (claim, plan) = uploads.transactions.catalog.write(Durability::Synced, take_over).await?;
        let active_entry = ActiveEntry::new(uploads.active.clone(), claim);
        Ok(Self {
            staging: uploads.new_staging(claim, plan),
            coverage,
            last_checkpoint: 0.into(),
            active_entry,
            uploads,
        })
    }

    /// Opens another handle on the upload that gave out `ticket`, for one stripe.
    pub(crate) async fn join(uploads: Arc<Uploads>, ticket: &[u8], plan: UploadPlan) -> Result<Self> {
        let claim: UploadClaim = borsh::from_slice(ticket)
            .map_err(|_| Error::new(ErrorKind::Invalid, "the ticket is malformed"))?;
        let active_entry = ActiveEntry::new(uploads.active.clone(), claim);
        let record = uploads.transactions.catalog.read(move |view| claim.load(view)).await?;
        if record.account.as_ref() != plan.payer.as_ref().map(|payer| &payer.account) {
            return Err(Error::new(
                ErrorKind::PermissionDenied,
                "the ticket is for an upload to another place",
            ));
        }
        let staging = uploads.new_staging(claim, UploadPlan { start: record.start, ..plan });
        Ok(Self { staging, coverage: Mutex::new(None), last_checkpoint: 0.into(), active_entry, uploads })
    }

    pub(crate) fn ticket(&self) -> Vec<u8> {
        encoding::to_bytes(&self.staging.claim)
    }

    /// Tells the commit to expect `length` bytes, which the stripes have stored.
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

    /// See [`blobferry_dsi::Upload::checkpoint`]. Spans that began to fill since the last one are left to
    /// fill, so that on a fast link a checkpoint does not move chunk boundaries.
    pub(crate) async fn checkpoint(&self) -> Result<ByteRanges> {
        self.checkpoint_until(self.last_checkpoint.load(Ordering::Relaxed)).await
    }

    /// Checkpoints the spans that began to fill no later than `time` on the queue's logical clock.
    pub(crate) async fn checkpoint_until(&self, time: u64) -> Result<ByteRanges> {
        let staging = self.staging.clone();
        let now = self.uploads.queue.flush(&staging, time);
        self.last_checkpoint.fetch_max(now, Ordering::Relaxed);
        // It runs as a task, so that a caller who stops waiting loses no data.
        tokio::spawn(async move { staging.checkpoint().await }).await?
    }

    /// Ends the upload in one synced transaction with `consume`, which is given its content.
    pub(super) async fn finish<T: Send + 'static>(
        &self,
        consume: impl Fn(&mut Txn, &Content) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.staging.check()?;
        let length = self.coverage.lock().as_ref().ok_or(ErrorKind::Unsupported)?.complete_length();
        let length = length.inspect_err(|error| self.staging.fail(error))?;
        self.uploads.queue.flush(&self.staging, u64::MAX);
        let claim = self.staging.claim;
        let outcome = self.staging.flush_and_run(move |txn, record| {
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
        self.active_entry.end();
        Ok(outcome)
    }

    /// Checks and records a write, and returns where it lies in the upload's tree.
    pub(super) fn accept(&self, offset: u64, length: u64) -> Result<u64> {
        self.staging.check()?;
        let position = versions::checked_end(self.staging.plan.start, offset)?;
        versions::checked_end(position, length)?;
        self.coverage.lock().as_mut().map(|coverage| coverage.add(offset, length as usize)).transpose()?;
        self.active_entry.touch();
        Ok(position)
    }

    async fn enqueue(&self, offset: u64, mut data: Bytes) -> Result<()> {
        let mut position = self.accept(offset, data.len() as u64)?;
        while !data.is_empty() {
            let piece = data.split_to(data.len().min((SPAN - position % SPAN) as usize));
            let length = piece.len() as u64;
            self.uploads.queue.push(&self.staging, position, piece).await?;
            position += length;
        }
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.staging.fail(&Error::conflict(Conflict::Precondition, "the upload was cancelled"));
        self.uploads.queue.forget(&self.staging);
        let lacks_room = |error: Error| matches!(error.kind(), ErrorKind::NoSpace | ErrorKind::QuotaExceeded);
        if self.staging.check().is_err_and(lacks_room) {
            let claim = self.staging.claim;
            // If this fails too, the upload expires in the usual way.
            drop(
                self.uploads.transactions.catalog.write(Durability::Deferred, move |txn| claim.give_up(txn)),
            );
        }
    }
}
