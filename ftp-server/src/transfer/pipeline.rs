//! After SITE PIPELINE, a small upload is received whole and then stored while the next ones
//! arrive, so that many share a pack and a sync. Replies keep their order.

use std::{collections::HashSet, sync::Arc};

use async_trait::async_trait;
use blobferry_dsi::{Error, ErrorKind, Metadata, Result, Storage, StorePath, UploadOptions};
use blobferry_ftp_proto::{
    Command, Mode, Reply,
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
use tokio::sync::OwnedSemaphorePermit;
use tracing::Instrument;

use super::upload::stored;
use crate::{
    failure::{Disconnect, Failure, Outcome, refuse, within},
    session::Session,
    transfers::Transfer,
};

/// A larger upload waits for those before it.
const MAX_LENGTH: u64 = 1 << 20;
const MAX_PIECES: usize = 256;
/// What an upload is charged beside its length.
const OVERHEAD: u32 = 32 << 10;
/// Above this many replies that wait, a command waits for them all.
const MAX_REPLIES: usize = 1024;

/// The replies that wait for an upload before them.
#[derive(Default)]
pub(crate) struct Pipeline {
    is_enabled: bool,
    replies: FuturesOrdered<BoxFuture<'static, Reply>>,
    /// Two uploads to one name do not overlap.
    paths: HashSet<StorePath>,
}

impl Pipeline {
    pub(super) fn enable(&mut self) -> Reply {
        self.is_enabled = true;
        answer::split(serde_json::json!({})).1
    }

    /// `None` if there is none to come. Cancelling the call loses nothing.
    pub(crate) async fn next(&mut self) -> Option<Reply> {
        let reply = self.replies.next().await;
        if reply.is_none() {
            self.paths.clear();
        }
        reply
    }

    fn push(&mut self, reply: Reply) {
        self.replies.push_back(ready(reply).boxed());
    }
}

impl Session<'_> {
    /// Takes `command` on without waiting for the backlog, if that can be done. Returns whether it was.
    pub(crate) async fn overlap(&mut self, command: &Command) -> Result<bool, Disconnect> {
        if !self.pipeline.is_enabled
            || self.pipeline.paths.len() >= MAX_REPLIES
            || self.pipeline.replies.len() >= MAX_REPLIES
        {
            return Ok(false);
        }
        if self.control.stopping.admit_transfer().is_err() {
            return Ok(false);
        }
        self.data.settle();
        match command {
            Command::Allo(length) => {
                let reply = self.allo(*length);
                self.pipeline.push(reply);
            }
            Command::Stor(name) => {
                let Some((path, length, charge)) = self.admit_small(name) else { return Ok(false) };
                self.store_small(self.describe(command), path, length, charge).await?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn admit_small(&mut self, name: &str) -> Option<(StorePath, u64, OwnedSemaphorePermit)> {
        let is_plain = self.pending.held.is_empty() && self.pending.checksum.is_none();
        let length = self.pending.length.filter(|length| is_plain && *length <= MAX_LENGTH)?;
        let path = self.file_path(name).ok().filter(|path| !self.pipeline.paths.contains(path))?;
        let charge =
            self.shared.pipeline_bytes.clone().try_acquire_many_owned(length as u32 + OVERHEAD).ok()?;
        let is_ready = self.data.channels.mode() == Mode::Extended
            && self.data.prepare(Direction::Receive).is_ok()
            && self.data.channels.is_cached(Direction::Receive);
        is_ready.then_some((path, length, charge))
    }

    async fn store_small(
        &mut self,
        transfer: Transfer,
        path: StorePath,
        length: u64,
        charge: OwnedSemaphorePermit,
    ) -> Result<(), Disconnect> {
        self.pending = Default::default();
        self.pipeline.paths.insert(path.clone());
        self.pipeline.push(Reply::new(125, "Beginning transfer on the open data connections."));
        let received = match self.receive_small(length, &transfer.progress).await {
            Err(Failure::Disconnect(disconnect)) => return Err(disconnect),
            received => received.inspect_err(|_| self.data.note_failure()),
        };
        let (storage, limit) = (self.storage.clone(), self.shared.config.limits.storage_timeout);
        let storing = async move {
            let outcome = match received {
                Ok(pieces) => within(limit, store(&*storage, &path, pieces))
                    .await
                    .map(|file| stored(&file))
                    .map_err(Failure::from),
                Err(failure) => Err(failure),
            };
            drop(charge);
            transfer.end(&outcome);
            outcome
        };
        let storing = tokio::spawn(storing.in_current_span()).map(|ended| match ended {
            Ok(Ok(reply) | Err(Failure::Refused(reply))) => reply,
            _ => Reply::new(451, "The upload broke off; see the server's log."),
        });
        self.pipeline.replies.push_back(storing.boxed());
        Ok(())
    }

    /// Passes on the replies that come due meanwhile, for a client that waits for them.
    async fn receive_small(&mut self, length: u64, progress: &Progress) -> Outcome<Vec<(u64, Vec<u8>)>> {
        let sink = Arc::new(Pieces { length, received: Mutex::default() });
        let mut receiving = std::pin::pin!(self.data.channels.receive(sink.clone(), progress));
        loop {
            tokio::select! {
                received = &mut receiving => break received?,
                Some(reply) = self.pipeline.replies.next() => self.control.send(&reply).await?,
                failure = self.control.interrupted() => return Err(failure),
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

async fn store(storage: &dyn Storage, path: &StorePath, pieces: Vec<(u64, Vec<u8>)>) -> Result<Metadata> {
    let upload = storage.upload(path, UploadOptions::default()).await?;
    for (offset, data) in pieces {
        upload.write(offset, data.into()).await?;
    }
    upload.commit().await
}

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
