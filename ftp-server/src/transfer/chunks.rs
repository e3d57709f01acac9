//! ERET CHUNKS: a client asks questions about a file's chunks, and the server answers, all on one data
//! connection. Delta downloads and mirrors work this way.

use std::{ops::Range, sync::Arc};

use blobferry_dsi::{ChunkReader, Deltas, EncodedChunk, Error, ErrorKind};
use blobferry_ftp_proto::{
    Mode, Reply,
    data::{ChannelError, Direction},
    delta::{Answer, Chunk, Link, MAX_ITEMS, MappedChunk, Question},
    extension::Verb,
};
use bytes::Bytes;
use futures::TryStreamExt;

use super::{context::Transfer, log::TransferLog};
use crate::{
    control::Shutdown,
    failure::{Disconnect, Failure, Outcome, refuse, unsupported},
    files::Files,
};

/// Answers questions until the client closes the data connection. Each file that it opens gets a record in `log`.
pub(crate) async fn eret_chunks(transfer: &mut Transfer<'_>, log: &mut TransferLog) -> Outcome {
    let files = transfer.files;
    let store = files.storage.deltas().ok_or_else(|| unsupported(Verb::Chunks))?;
    if transfer.data.mode() != Mode::Stream {
        return Err(refuse(504, "Operation not supported: ERET CHUNKS needs MODE S."));
    }
    // The client speaks first, so the connection is set up as for an upload.
    transfer.data.prepare(Direction::Receive)?;
    transfer.open(Direction::Receive).await?;
    let linking = transfer.data.endpoint.channels.link(Direction::Receive, transfer.progress);
    let link = transfer.control.during(linking).await?;
    let mut session = ChunkSession { link, store, files, source: None, log, is_answering: false };
    let shutdown = transfer.control.shutdown.clone();
    match transfer.control.during(session.run(shutdown)).await {
        // A client that has all its answers may simply leave.
        Err(Failure::Disconnect(Disconnect::Closed | Disconnect::Broken(_))) if !session.is_answering => {}
        ended => ended?,
    }
    Ok(Reply::new(226, "Transfer complete."))
}

struct ChunkSession<'a> {
    link: Link,
    store: &'a dyn Deltas,
    files: &'a Files,
    /// The version that the client has opened last.
    source: Option<Arc<dyn ChunkReader>>,
    log: &'a mut TransferLog,
    /// Whether an answer is only partly sent.
    is_answering: bool,
}

impl ChunkSession<'_> {
    async fn run(&mut self, shutdown: Shutdown) -> Outcome<()> {
        loop {
            let received = tokio::select! {
                received = self.link.receive(Question::MAX_LEN) => received,
                _ = shutdown.clone().idle_too_long() => Ok(None),
            };
            let frame = match received {
                Ok(Some(frame)) => frame,
                // A client that has nothing to ask for a while is at no fault.
                Ok(None) | Err(ChannelError::Stalled(_)) => return Ok(()),
                Err(error) => return Err(error.into()),
            };
            self.is_answering = true;
            let mut last = match Question::decode(frame).map_err(ChannelError::from)? {
                Question::Fetch(ranges) => self.fetch(ranges).await.map(|()| Vec::new())?,
                question => {
                    let answer = self.answer(question).await?;
                    answer.map(|answer| answer.encode().to_vec()).unwrap_or_default()
                }
            };
            last.extend_from_slice(&Answer::Done.encode());
            self.link.send(&last).await?;
            self.link.flush().await?;
            self.is_answering = false;
        }
    }

    async fn answer(&mut self, question: Question) -> Result<Option<Answer>, Error> {
        let path = |text: &str| self.files.path(text);
        Ok(Some(match question {
            Question::Open(source) => {
                let path = path(&source)?;
                self.log.switch_file(path.as_str());
                let source = self.store.open_chunks(&path).await?;
                self.log.record.version = source.metadata().version;
                // A mirror opens its pin for each read, so the file is looked up only once.
                if self.log.record.file.is_none() && path.names().next() == Some(".pins") {
                    self.log.record.file = source.file().await?;
                }
                Answer::Size(self.source.insert(source).metadata().size)
            }
            Question::Map(range) => {
                let map = self.source()?.map(range, MAX_ITEMS).await?.into_iter();
                Answer::Map(
                    map.map(|chunk| MappedChunk::new(chunk.offset, chunk.length, chunk.hash)).collect(),
                )
            }
            Question::Hint(source) => Answer::Hint(self.store.hint(&path(&source)?).await?),
            Question::SetHint(file, hint) => {
                return self.store.set_hint(&path(&file)?, hint).await.map(|()| None);
            }
            _ => return Err(ErrorKind::Unsupported.into()),
        }))
    }

    async fn fetch(&mut self, ranges: Vec<Range<u64>>) -> Outcome<()> {
        let mut items = self.source()?.stream(ranges);
        while let Some(chunks) = items.try_next().await? {
            // The chunks are dropped first, so that a client that stops reading holds them only once.
            for frame in frames(chunks) {
                self.link.send(&frame).await?;
            }
        }
        Ok(())
    }

    fn source(&self) -> Result<Arc<dyn ChunkReader>, Error> {
        self.source.clone().ok_or_else(|| Error::new(ErrorKind::Invalid, "no source is open"))
    }
}

fn frames(chunks: Vec<(u64, EncodedChunk)>) -> Vec<Bytes> {
    let for_wire = |(offset, chunk): &(u64, EncodedChunk)| {
        (*offset, Chunk::new(chunk.hash, chunk.length, chunk.bytes.clone()))
    };
    chunks
        .chunks(MAX_ITEMS)
        .map(|some| Answer::Chunks(some.iter().map(for_wire).collect()).encode())
        .collect()
}
