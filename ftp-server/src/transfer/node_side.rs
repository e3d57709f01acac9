//! ESTO STRIPE and ERET STRIPE: a data node's part of a striped transfer. Only a front end may send them.

use std::sync::Arc;

use async_trait::async_trait;
use blobferry_dsi::{ByteRanges, FileKind, Metadata, Result, Stripe, Upload};
use blobferry_ftp_proto::{data::Direction, extension::Call};
use bytes::Bytes;

use super::{
    context::Transfer,
    download::{Sender, send_file},
    pending::PendingTransfer,
    sink::UploadSink,
    upload::receive_and_commit,
};
use crate::failure::{Outcome, unsupported};

/// Joins the upload that the front end has begun, and stores the blocks that arrive here.
pub(crate) async fn receive_stripe(transfer: &mut Transfer<'_>, call: &Call) -> Outcome {
    let stripes = transfer.files.storage.stripes().ok_or_else(|| unsupported(call.verb()))?;
    transfer.data.prepare(Direction::Receive)?;
    let path = transfer.files.path_in(call, "path")?;
    let ticket = hex::decode(call.required::<String>("ticket")?).map_err(|error| call.fault(error))?;
    let stripe = StripeUpload(stripes.join(&path, &ticket).await?);
    receive_and_commit(transfer, UploadSink::new(Arc::new(stripe)), None).await
}

/// Sends this node's share of a file.
pub(crate) async fn send_stripe(
    transfer: &mut Transfer<'_>,
    pending: &PendingTransfer,
    call: &Call,
) -> Outcome {
    let (node, nodes): (u64, u64) = (call.required("node")?, call.required("nodes")?);
    if node >= nodes {
        return Err(unsupported(call.verb()).into());
    }
    let (start, length): (u64, u64) = (call.required("start")?, call.required("length")?);
    transfer.data.endpoint.channels.set_senders(node, nodes);
    let sender = Sender { turn: (node, nodes), identity: call.text("identity") };
    send_file(
        transfer,
        pending,
        &call.required::<String>("path")?,
        start..start.saturating_add(length),
        sender,
    )
    .await
}

/// A stripe as an upload whose commit publishes nothing: that is for the front end.
struct StripeUpload(Arc<dyn Stripe>);

#[async_trait]
impl Upload for StripeUpload {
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
