//! What happens to the bytes of an upload between the data connection and the backend.

use std::sync::Arc;

use async_trait::async_trait;
use blobferry_dsi::{ByteRanges, Error, Metadata, Result, Upload};
use blobferry_ftp_proto::data::Sink;
use bytes::Bytes;
use tokio::sync::Mutex;

use super::{ascii::FromWire, batches::Batches, checksum::Verifier, seek::OpenEndedUpload};
use crate::failure::Failure;

pub(super) struct UploadSink {
    pub(super) upload: Arc<dyn Upload>,
    /// Where in the upload the channel's offset 0 lies.
    pub(super) start: u64,
    /// Converts line ends, under TYPE A.
    pub(super) text: Option<Mutex<FromWire>>,
    /// Checks the digest that SCKS gave.
    pub(super) verifier: Option<Arc<Mutex<Verifier>>>,
    /// For a delta, whose blocks are not the file's bytes.
    pub(super) batches: Option<Batches>,
    /// Dropping this wakes a patch that waits for the upload to end. So it must stay below `upload`:
    /// fields are dropped in order.
    pub(super) open_ended: Option<OpenEndedUpload>,
}

impl UploadSink {
    /// For blocks that go into `upload` as they are.
    pub(super) fn new(upload: Arc<dyn Upload>) -> Self {
        Self { upload, start: 0, text: None, verifier: None, batches: None, open_ended: None }
    }

    /// The upload's entry, if `failure` may be gfal2's way to seek in it.
    pub(super) fn seeking(&self, failure: &Failure) -> Option<&OpenEndedUpload> {
        self.open_ended.as_ref().filter(|upload| upload.may_seek(failure))
    }

    pub(super) async fn checkpoint(&self) -> Result<ByteRanges> {
        self.upload.checkpoint().await
    }

    /// Makes all that has been written durable. One checkpoint may leave out the latest writes.
    pub(super) async fn save(&self) -> Result<ByteRanges> {
        self.checkpoint().await?;
        self.checkpoint().await
    }

    pub(super) async fn commit(&self) -> Result<Metadata> {
        if let Some(text) = &self.text
            && let Some((offset, tail)) = text.lock().await.finish()
        {
            self.store(offset, tail).await?;
        }
        if let Some(verifier) = &self.verifier {
            verifier.lock().await.check()?;
        }
        self.batches.as_ref().map_or(Ok(()), Batches::require_whole)?;
        self.upload.commit().await
    }

    async fn store(&self, offset: u64, data: Bytes) -> Result<()> {
        let Some(verifier) = &self.verifier else {
            return self.upload.write(offset, data).await;
        };
        self.upload.write(offset, data.clone()).await?;
        let mut verifier = verifier.clone().lock_owned().await;
        tokio::task::spawn_blocking(move || verifier.add(offset, &data)).await?
    }
}

#[async_trait]
impl Sink for UploadSink {
    type Error = Error;

    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        if let Some(batches) = &self.batches {
            return batches.write(offset, &data).await;
        }
        let (offset, data) = match &self.text {
            Some(text) => text.lock().await.push(&data),
            None => (offset.saturating_add(self.start), data),
        };
        self.store(offset, data).await
    }
}
