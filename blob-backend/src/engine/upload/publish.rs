//! Commits an upload as a version, and does the work that follows a commit.

use blobferry_dsi::Result;

use super::{adler::RecentDigests, defragment::Defragmenter, handle::Upload};
use crate::{
    catalog::Txn,
    engine::blobs::{Content, Published, Version},
};

/// Ends uploads by publishing them.
pub(crate) struct Publisher {
    pub(crate) defragmenter: Defragmenter,
    pub(crate) recent_digests: RecentDigests,
}

impl Publisher {
    pub(crate) fn new(defragmenter: Defragmenter) -> Self {
        Self { defragmenter, recent_digests: RecentDigests::default() }
    }

    /// Ends the upload in one synced transaction with `publish`, which makes a version of it.
    pub(crate) async fn commit<T: Send + 'static>(
        &self,
        upload: &Upload,
        publish: impl Fn(&mut Txn, &Content) -> Result<(Published, T)> + Send + 'static,
    ) -> Result<T> {
        let (mut published, outcome) = upload.finish(publish).await?;
        let Version { blob, number, record } = published.version;
        if let Some(digest) =
            upload.staging.sums.lock().digest(record.size).filter(|_| upload.staging.plan.start == 0)
        {
            self.recent_digests.add((blob, number), digest);
        }
        published.fragmented.append(&mut upload.staging.fragmented.lock());
        self.defragmenter.defragment_after(&published, upload.staging.plan.chunk_size).await;
        Ok(outcome)
    }
}
