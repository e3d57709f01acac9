//! ERET CHUNKS: questions about chunks, asked and answered on one data connection.

use std::{ops::Range, sync::Arc, time::Duration};

use blobferry_dsi::{ChunkReader, Deltas, EncodedChunk, Error, ErrorKind, StorePath};
use blobferry_ftp_proto::{
    Mode, Reply,
    data::{ChannelError, Direction},
    delta::{Answer, Chunk, Link, MAX_ITEMS, MappedChunk, Question},
    extension::Verb,
};
use bytes::Bytes;
use futures::TryStreamExt;

use super::extension::unsupported;
use crate::{
    control::Shutdown,
    failure::{Disconnect, Failure, Outcome, refuse, within},
    session::{Session, resolve},
    transfers::Transfer,
};

impl Session<'_> {
    pub(super) async fn eret_chunks(&mut self, transfer: &mut Transfer) -> Outcome {
        let store = self.storage.deltas().ok_or_else(|| unsupported(Verb::Chunks))?;
        if self.data.channels.mode() != Mode::Stream {
            return Err(refuse(504, "Operation not supported: ERET CHUNKS needs MODE S."));
        }
        // The client speaks first.
        self.data.prepare(Direction::Receive)?;
        self.data.open(self.control, Direction::Receive).await?;
        let link =
            self.control.during(self.data.channels.link(Direction::Receive, &transfer.progress)).await?;
        let limit = self.shared.config.limits.storage_timeout;
        let mut dialogue = ChunkSession {
            link,
            store,
            home: self.storage.home(),
            folder: &self.folder,
            limit,
            source: None,
            transfer,
            is_answering: false,
        };
        let stopping = self.control.stopping.clone();
        match self.control.during(dialogue.run(stopping)).await {
            // A client that has all its answers may simply leave.
            Err(Failure::Disconnect(Disconnect::Closed | Disconnect::Broken(_)))
                if !dialogue.is_answering => {}
            ended => ended?,
        }
        Ok(Reply::new(226, "Transfer complete."))
    }
}

struct ChunkSession<'a> {
    link: Link,
    store: &'a dyn Deltas,
    home: StorePath,
    folder: &'a StorePath,
    /// For each call to the backend.
    limit: Duration,
    source: Option<Arc<dyn ChunkReader>>,
    transfer: &'a mut Transfer,
    is_answering: bool,
}

impl ChunkSession<'_> {
    async fn run(&mut self, stopping: Shutdown) -> Outcome<()> {
        loop {
            let received = tokio::select! {
                received = self.link.receive(Question::MAX_LEN) => received,
                _ = stopping.clone().idle_too_long() => Ok(None),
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
                    let answer = within(self.limit, self.answer(question)).await?;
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
        let path = |text: &str| resolve(&self.home, self.folder, text);
        Ok(Some(match question {
            Question::Open(source) => {
                let path = path(&source)?;
                self.transfer.switch_file(path.as_str());
                let source = self.store.open_chunks(&path).await?;
                self.transfer.version = source.metadata().version;
                // A mirror opens its pin for each read, so the file is looked up only once.
                if self.transfer.file.is_none() && path.names().next() == Some(".pins") {
                    self.transfer.file = source.file().await?;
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
        while let Some(chunks) = within(self.limit, items.try_next()).await? {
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
