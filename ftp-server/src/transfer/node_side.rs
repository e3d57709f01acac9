//! ESTO STRIPE and ERET STRIPE: a data node's part of a transfer.

use std::sync::Arc;

use async_trait::async_trait;
use blobferry_dsi::{ByteRanges, FileKind, Metadata, Result, Stripe, Upload};
use blobferry_ftp_proto::{
    data::{Direction, Progress},
    extension::Call,
};
use bytes::Bytes;

use crate::{
    commands::{download::Sender, extension::unsupported},
    failure::{Outcome, within},
    session::Session,
};

impl Session<'_> {
    pub(in crate::commands) async fn esto_stripe(&mut self, call: &Call, progress: &Progress) -> Outcome {
        let stripes = self
            .storage
            .stripes()
            .filter(|_| self.acts_for_front_end)
            .ok_or_else(|| unsupported(call.verb()))?;
        self.data.prepare(Direction::Receive)?;
        let path = self.path(&call.required::<String>("path")?)?;
        let ticket = hex::decode(call.required::<String>("ticket")?).map_err(|error| call.fault(error))?;
        let stripe = within(self.shared.config.limits.storage_timeout, stripes.join(&path, &ticket)).await?;
        self.take_in_plain(Arc::new(Part(stripe)), progress).await
    }

    pub(in crate::commands) async fn eret_stripe(&mut self, call: &Call, progress: &Progress) -> Outcome {
        let (node, nodes): (u64, u64) = (call.required("node")?, call.required("nodes")?);
        if !self.acts_for_front_end || node >= nodes {
            return Err(unsupported(call.verb()).into());
        }
        let (start, length): (u64, u64) = (call.required("start")?, call.required("length")?);
        self.data.channels.set_senders(node, nodes);
        self.retrieve(
            &call.required::<String>("path")?,
            start..start.saturating_add(length),
            Sender { turn: (node, nodes), identity: call.text("identity") },
            progress,
        )
        .await
    }
}

/// A stripe as an upload whose commit publishes nothing: that is for the front end.
struct Part(Arc<dyn Stripe>);

#[async_trait]
impl Upload for Part {
    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        self.0.write(offset, data).await
    }

    async fn checkpoint(&self) -> Result<ByteRanges> {
        self.0.checkpoint().await
    }

    async fn commit(&self) -> Result<Metadata> {
        self.0.finish().await.map(|_| Metadata::new(FileKind::File, String::new()))
    }
}
