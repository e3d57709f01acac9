//! Chunks fragmented spans again, so that many tiny writes do not slow every later one.

use std::{collections::HashSet, sync::Arc};

use blobferry_chunker::ChunkSize;
use blobferry_dsi::{Error, ErrorKind, Result};

use super::{handle::Upload, plan::UploadPlan, uploads::Uploads};
use crate::{
    catalog::Txn,
    engine::{
        blobs::{BlobId, Content, Published, records::BLOBS, replication, versions},
        read::{Readers, Snapshot},
        tree::{Extent, Forest, Tree, edit, shape::SPAN},
    },
};

/// Reads a fragmented span, and uploads it again in whole chunks.
pub(crate) struct Defragmenter {
    readers: Arc<Readers>,
    uploads: Arc<Uploads>,
    /// Held so that one span is rewritten at a time.
    running: tokio::sync::Mutex<()>,
}

impl Defragmenter {
    pub(crate) fn new(readers: &Arc<Readers>, uploads: &Arc<Uploads>) -> Self {
        Self { readers: readers.clone(), uploads: uploads.clone(), running: Default::default() }
    }

    /// Defragments the spans that a new version has left fragmented. A failure costs only speed, and is
    /// logged.
    pub(crate) async fn defragment_after(&self, published: &Published, chunk_size: ChunkSize) {
        for &span in &published.fragmented {
            let plan =
                UploadPlan { replicas: published.replicas, ..UploadPlan::private(span * SPAN, chunk_size) };
            if let Err(error) = self.defragment(published.version.blob, plan).await {
                return tracing::warn!(%error, "a fragmented span is left as it is");
            }
        }
    }

    /// Defragments the span of the latest version at which `plan` starts, if it still needs that. The
    /// version's bytes stay the same, and writers may go on meanwhile.
    async fn defragment(&self, blob: BlobId, plan: UploadPlan) -> Result<()> {
        let (span, replicas) = (plan.start / SPAN, plan.replicas);
        let _one_at_a_time = self.running.lock().await;
        let (snapshot, is_fragmented) = Snapshot::open(self.readers.clone(), move |view| {
            let latest = versions::latest(view, blob)?.ok_or_else(|| Error::from(ErrorKind::NotFound))?;
            Ok((latest, Forest::new(view).is_fragmented(latest.record.tree, span)?))
        })
        .await?;
        if !is_fragmented {
            return Ok(());
        }
        let data = snapshot.read(span * SPAN..(span + 1) * SPAN).await?;
        let data = self.uploads.ingester.workers.run(move || Ok(data.concat())).await?;
        let (upload, ()) = Upload::begin(self.uploads.clone(), move |_, _| Ok((plan.clone(), ()))).await?;
        upload.write(0, data.into()).await?;
        let old = snapshot.version.record.tree;
        upload.finish(move |txn, fresh| swap_in(txn, blob, old, fresh, replicas)).await
    }
}

/// Puts `fresh`, which is a range of `old` in new chunks, into the latest version wherever that still equals
/// `old`.
fn swap_in(txn: &mut Txn, blob: BlobId, old: Tree, fresh: &Content, replicas: u8) -> Result<()> {
    let Some(latest) = BLOBS.get(txn, &blob)?.and(versions::latest(txn, blob)?) else { return Ok(()) };
    let mut forest = Forest::new(txn);
    let before: HashSet<Extent> = forest.extents(old, fresh.range.clone(), usize::MAX)?.into_iter().collect();
    let now = forest.extents(latest.record.tree, fresh.range.clone(), usize::MAX)?;
    let recut = forest.extents(fresh.tree, fresh.range.clone(), usize::MAX)?;

    let (unchanged, mut extents): (Vec<_>, Vec<_>) =
        now.into_iter().partition(|extent| before.contains(extent));
    let still_valid = if unchanged.len() == before.len() {
        // Nothing was removed, so the holes of `old` are valid too, except under new extents.
        let written: blobferry_dsi::ByteRanges = extents.iter().map(Extent::range).collect();
        written.gaps(&fresh.range).collect::<Vec<_>>()
    } else {
        unchanged.iter().map(Extent::range).collect()
    };
    extents.extend(still_valid.iter().flat_map(|range| recut.iter().filter_map(|extent| extent.clip(range))));
    let size = latest.record.size;
    extents = extents.into_iter().filter_map(|extent| extent.clip(&(0..size))).collect();

    let tree = edit::overwrite(&mut forest, latest.record.tree, fresh.range.clone(), &extents)?;
    let draft = forest.into_draft();
    if replicas > 0 {
        replication::request(txn, blob, replicas, latest.number - 1)?;
    }
    versions::replace_tree(txn, &latest, tree, &draft)
}
