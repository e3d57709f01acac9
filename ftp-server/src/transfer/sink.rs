//! From the data channel into the backend.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use blobferry_dsi::{ByteRanges, Error, Metadata, Result, Upload};
use blobferry_ftp_proto::data::Sink;
use bytes::Bytes;
use tokio::sync::Mutex;

use super::{checksum::Verifier, delta::Batches, seek::Stream};
use crate::{
    commands::ascii::FromWire,
    failure::{Failure, within},
};

pub(super) struct UploadSink {
    pub(super) upload: Arc<dyn Upload>,
    /// For each call to the backend.
    pub(super) limit: Duration,
    /// Where in the upload the channel's offset 0 lies.
    pub(super) start: u64,
    pub(super) text: Option<Mutex<FromWire>>,
    pub(super) verifier: Option<Arc<Mutex<Verifier>>>,
    /// For a delta, whose blocks are not the file's bytes.
    pub(super) batches: Option<Batches>,
    /// Last, since a patch that waits for it must find the upload closed.
    pub(super) stream: Option<Stream>,
}

impl UploadSink {
    /// For blocks that go into `upload` as they are.
    pub(super) fn new(upload: Arc<dyn Upload>, limit: Duration) -> Self {
        Self { upload, limit, start: 0, text: None, verifier: None, batches: None, stream: None }
    }

    /// The stream, if `failure` may be its client's way to seek.
    pub(super) fn seeking(&self, failure: &Failure) -> Option<&Stream> {
        self.stream.as_ref().filter(|stream| stream.may_seek(failure))
    }

    pub(super) async fn checkpoint(&self) -> Result<ByteRanges> {
        within(self.limit, self.upload.checkpoint()).await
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
        within(self.limit, self.upload.commit()).await
    }

    async fn store(&self, offset: u64, data: Bytes) -> Result<()> {
        let Some(verifier) = &self.verifier else {
            return within(self.limit, self.upload.write(offset, data)).await;
        };
        within(self.limit, self.upload.write(offset, data.clone())).await?;
        let mut verifier = verifier.clone().lock_owned().await;
        tokio::task::spawn_blocking(move || verifier.add(offset, &data)).await?
    }
}

#[async_trait]
impl Sink for UploadSink {
    type Error = Error;

    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        if let Some(batches) = &self.batches {
            return within(self.limit, batches.write(offset, &data)).await;
        }
        let (offset, data) = match &self.text {
            Some(text) => text.lock().await.push(&data),
            None => (offset.saturating_add(self.start), data),
        };
        self.store(offset, data).await
    }
}
