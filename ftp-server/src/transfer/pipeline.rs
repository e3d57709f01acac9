//! Overlapping small uploads. After SITE PIPELINE, a small file is received into memory, and then stored
//! in the background while the next ones arrive, so that many share a pack and a sync. Replies keep their order.

use std::{collections::HashSet, sync::Arc};

use async_trait::async_trait;
use blobferry_dsi::{Coverage, Error, ErrorKind, Metadata, Result, Storage, StorePath, UploadOptions};
use blobferry_ftp_proto::{
    Mode, Reply,
    data::{Direction, Progress, Sink},
    extension::answer,
};
use bytes::Bytes;
use futures::{
    FutureExt, StreamExt,
    future::{BoxFuture, ready},
    stream::FuturesOrdered,
};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tracing::Instrument;

use super::{
    log::{TransferLog, stored},
    pending::PendingTransfer,
};
use crate::{
    control::Control,
    data::DataLink,
    failure::{Disconnect, Failure, Outcome, refuse},
    files::Files,
};

/// A larger upload is not overlapped: it waits for those before it.
const MAX_LENGTH: u64 = 1 << 20;
/// The most separate ranges in which one small upload may arrive.
const MAX_PIECES: usize = 256;
/// What an upload takes from the memory budget beside its length.
const OVERHEAD: u32 = 32 << 10;
/// With this many replies queued, the next command waits for them all.
const MAX_REPLIES: usize = 1024;

/// A session's uploads that are being stored, and the replies that are queued behind them.
pub(crate) struct Pipeline {
    is_enabled: bool,
    /// The bytes that the small uploads of all sessions may still hold in memory.
    budget: Arc<Semaphore>,
    replies: FuturesOrdered<BoxFuture<'static, Reply>>,
    /// The names uploaded to since the queue was last empty. Two uploads to one name must not overlap.
    paths: HashSet<StorePath>,
}

/// An upload that may be overlapped, with its share of the memory budget.
pub(crate) struct SmallUpload {
    path: StorePath,
    length: u64,
    memory: OwnedSemaphorePermit,
}

impl Pipeline {
    pub(crate) fn new(budget: Arc<Semaphore>) -> Self {
        Self { is_enabled: false, budget, replies: FuturesOrdered::new(), paths: HashSet::new() }
    }

    pub(crate) fn enable(&mut self) -> Reply {
        self.is_enabled = true;
        answer::split(serde_json::json!({})).1
    }

    /// Whether another command may be overlapped.
    pub(crate) fn has_room(&self) -> bool {
        self.is_enabled && self.paths.len() < MAX_REPLIES && self.replies.len() < MAX_REPLIES
    }

    /// Waits for the oldest queued reply; `None` if there is none. Cancelling the call loses nothing.
    pub(crate) async fn next_reply(&mut self) -> Option<Reply> {
        let reply = self.replies.next().await;
        if reply.is_none() {
            self.paths.clear();
        }
        reply
    }

    /// Queues `reply` behind those of the uploads that are being stored.
    pub(crate) fn queue(&mut self, reply: Reply) {
        self.replies.push_back(ready(reply).boxed());
    }

    /// `None` if a STOR of `name` cannot be overlapped. It must have a small ALLO, no REST or SCKS, and
    /// MODE E connections that are open already.
    pub(crate) fn admit(
        &self,
        name: &str,
        pending: &PendingTransfer,
        files: &Files,
        data: &mut DataLink,
    ) -> Option<SmallUpload> {
        let is_plain = !pending.is_restart() && pending.checksum.is_none();
        let length = pending.length.filter(|length| is_plain && *length <= MAX_LENGTH)?;
        let path = files.file_path(name).ok().filter(|path| !self.paths.contains(path))?;
        let memory = self.budget.clone().try_acquire_many_owned(length as u32 + OVERHEAD).ok()?;
        let is_ready = data.mode() == Mode::Extended
            && data.prepare(Direction::Receive).is_ok()
            && data.endpoint.channels.is_cached(Direction::Receive);
        is_ready.then_some(SmallUpload { path, length, memory })
    }

    /// Receives the upload, starts to store it, and queues its replies.
    pub(crate) async fn receive(
        &mut self,
        SmallUpload { path, length, memory }: SmallUpload,
        control: &mut Control,
        data: &mut DataLink,
        storage: Arc<dyn Storage>,
        log: TransferLog,
    ) -> Result<(), Disconnect> {
        self.paths.insert(path.clone());
        self.queue(Reply::new(125, "Beginning transfer on the open data connections."));
        let received = match self.receive_pieces(control, data, length, &log.progress).await {
            Err(Failure::Disconnect(disconnect)) => return Err(disconnect),
            received => received.inspect_err(|_| data.endpoint.note_failure()),
        };
        let storing = async move {
            let outcome = async { Ok(stored(&store(&*storage, &path, received?).await?)) }.await;
            drop(memory);
            log.end(&outcome);
            outcome
        };
        let storing = tokio::spawn(storing.in_current_span()).map(|ended| match ended {
            Ok(Ok(reply) | Err(Failure::Refused(reply))) => reply,
            _ => Reply::new(451, "The upload broke off; see the server's log."),
        });
        self.replies.push_back(storing.boxed());
        Ok(())
    }

    /// Returns the offset and the bytes of each piece. Meanwhile it sends the queued replies that become ready,
    /// since the client may wait for them.
    async fn receive_pieces(
        &mut self,
        control: &mut Control,
        data: &mut DataLink,
        length: u64,
        progress: &Progress,
    ) -> Outcome<Vec<(u64, Vec<u8>)>> {
        let sink = Arc::new(Pieces { length, received: Mutex::default() });
        let mut receiving = std::pin::pin!(data.endpoint.channels.receive(sink.clone(), progress));
        loop {
            tokio::select! {
                received = &mut receiving => break received?,
                Some(reply) = self.replies.next() => control.send(&reply).await?,
                failure = control.interrupted() => return Err(failure),
            }
        }
        if progress.bytes() < length {
            return Err(refuse(
                426,
                format!("Transfer failed: the data ended after {} of {length} bytes.", progress.bytes()),
            ));
        }
        Ok(std::mem::take(&mut sink.received.lock()))
    }
}

/// Refuses pieces that overlap or leave a gap.
async fn store(storage: &dyn Storage, path: &StorePath, mut pieces: Vec<(u64, Vec<u8>)>) -> Result<Metadata> {
    let mut coverage = Coverage::default();
    pieces.iter().try_for_each(|(offset, piece)| coverage.add(*offset, piece.len()).map(drop))?;
    coverage.complete_length()?;
    pieces.sort_unstable_by_key(|(offset, _)| *offset);
    let join = |mut whole: Vec<u8>, piece| {
        whole.extend(piece);
        whole
    };
    let whole = pieces.into_iter().map(|(_, piece)| piece).reduce(join).unwrap_or_default();
    storage.put(path, whole.into(), UploadOptions::default()).await
}

/// Gathers a small upload in memory.
struct Pieces {
    length: u64,
    received: Mutex<Vec<(u64, Vec<u8>)>>,
}

#[async_trait]
impl Sink for Pieces {
    type Error = Error;

    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        let mut received = self.received.lock();
        // A slow link brings one block in many pieces.
        match received.iter_mut().find(|(start, piece)| start + piece.len() as u64 == offset) {
            Some((_, piece)) => piece.extend_from_slice(&data),
            None => received.push((offset, data.to_vec())),
        }
        if received.len() > MAX_PIECES
            || received.iter().map(|(_, data)| data.len() as u64).sum::<u64>() > self.length
        {
            let why =
                format!("a pipelined upload has the length of its ALLO, in {MAX_PIECES} ranges at most");
            return Err(Error::new(ErrorKind::Invalid, why));
        }
        Ok(())
    }
}
