//! The settings of one upload: where it lands, how it is cut, and who is charged for it.

use std::sync::Arc;

use blobferry_chunker::ChunkSize;
use blobferry_dsi::Result;

use crate::{catalog::Txn, engine::blobs::Overdraft};

/// The settings that are fixed when an upload begins.
#[derive(Clone)]
pub(crate) struct UploadPlan {
    /// Where its first byte is expected to land. A wrong guess costs only new leaves.
    pub(crate) start: u64,
    pub(crate) chunk_size: ChunkSize,
    /// The copies that its new packs get, if that is more than the repository's count.
    pub(crate) replicas: u8,
    /// Who is charged for what it holds.
    pub(crate) payer: Option<Payer>,
    /// Whether it is kept for a resume when its handle is dropped.
    pub(crate) is_resumable: bool,
}

#[derive(Clone)]
pub(crate) struct Payer {
    pub(crate) account: String,
    /// Runs after the account was charged, and fails if that is more than it may hold.
    pub(crate) check_quota: Arc<QuotaCheck>,
    pub(crate) overdraft: Arc<dyn Overdraft>,
}

type QuotaCheck = dyn Fn(&mut Txn, &str) -> Result<()> + Send + Sync;

impl UploadPlan {
    /// Plans an upload that has no payer, and is discarded when its handle is dropped.
    pub(crate) fn private(start: u64, chunk_size: ChunkSize) -> Self {
        Self { start, chunk_size, replicas: 0, payer: None, is_resumable: false }
    }
}
