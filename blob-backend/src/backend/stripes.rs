//! Implements striped uploads, in which several handles on any servers write to one upload.

use std::sync::Arc;

use async_trait::async_trait;
use blobferry_dsi::{ByteRanges, Metadata, Result, StorePath, Stripe, StripedUpload, Stripes, UploadOptions};
use bytes::Bytes;

use super::{files::FileUpload, user_storage::UserStorage};
use crate::{engine::upload::Upload, namespace::write};

#[async_trait]
impl Stripes for UserStorage {
    async fn upload_striped(
        &self,
        path: &StorePath,
        options: UploadOptions,
    ) -> Result<Arc<dyn StripedUpload>> {
        Ok(Arc::new(FileUpload::start(self, path, options, Vec::new()).await?))
    }

    async fn join(&self, path: &StorePath, ticket: &[u8]) -> Result<Arc<dyn Stripe>> {
        let (plan, _) = self
            .query(path, |namespace, view, path| {
                write::plan_upload(namespace, view, path, &UploadOptions::default())
            })
            .await?;
        Ok(Arc::new(Upload::join(self.store.uploads.clone(), ticket, plan).await?))
    }
}

#[async_trait]
impl StripedUpload for FileUpload {
    fn ticket(&self) -> Vec<u8> {
        self.upload.ticket()
    }

    async fn commit(&self, length: u64) -> Result<Metadata> {
        self.upload.expect_stripes(length)?;
        blobferry_dsi::Upload::commit(self).await
    }
}

#[async_trait]
impl Stripe for Upload {
    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        Upload::write(self, offset, data).await
    }

    async fn checkpoint(&self) -> Result<ByteRanges> {
        Upload::checkpoint(self).await
    }

    async fn finish(&self) -> Result<ByteRanges> {
        self.checkpoint_until(u64::MAX).await
    }
}
