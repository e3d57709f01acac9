//! What all uploads of one server share.

use std::sync::Arc;

use super::{
    active::ActiveUploads, ingest::Ingester, plan::UploadPlan, queue::Queue, record::UploadClaim,
    staging::Staging,
};
use crate::{engine::blobs::Transactions, threads::Background};

/// The parts that an [`Upload`](super::Upload) writes through.
pub(crate) struct Uploads {
    pub(super) transactions: Arc<Transactions>,
    pub(super) ingester: Arc<Ingester>,
    pub(super) active: Arc<ActiveUploads>,
    /// Held so that heartbeats and the journal go on for as long as this is in use.
    _background: Arc<Background>,
    pub(super) queue: Queue,
}

impl Uploads {
    pub(crate) fn new(
        transactions: &Arc<Transactions>,
        ingester: &Arc<Ingester>,
        active: &Arc<ActiveUploads>,
        background: &Arc<Background>,
        queue_bytes: u64,
    ) -> Self {
        Self {
            transactions: transactions.clone(),
            ingester: ingester.clone(),
            active: active.clone(),
            _background: background.clone(),
            queue: Queue::new(queue_bytes),
        }
    }

    pub(super) fn new_staging(&self, claim: UploadClaim, plan: UploadPlan) -> Arc<Staging> {
        Staging::new(self.ingester.clone(), self.transactions.clone(), claim, plan)
    }
}
