//! ESTO DELTA: parts are gathered into batches, and each batch is a block.

use blobferry_ftp_proto::data::{self, Source};
use blobferry_ftp_proto::delta::{BASE_KEYS, BATCH_SLOT, Batch, MAX_ITEMS, SPAN};
use blobferry_ftp_proto::extension::Verb;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::held::Held;
use crate::session::Target;
use crate::transfer::stored_version;
use crate::{Client, Error, Part, Result, Terms};

/// Where a delta goes.
pub(crate) struct Destination<'a> {
    pub(crate) path: &'a str,
    pub(crate) size: u64,
    pub(crate) terms: &'a Terms,
    /// What the server has already. Its markers add to it.
    pub(crate) held: &'a Held,
}

impl Client {
    /// Publishes the `size` bytes that `parts` stand for, in order, as the next version of `path`, and
    /// returns its number. Copies name up to four `bases` by index. No chunk may cross a multiple of 4 MiB.
    ///
    /// After [`ErrorKind::Connection`](crate::ErrorKind::Connection) the version may or may not exist.
    pub async fn upload_delta(
        &mut self,
        path: &str,
        bases: &[&str],
        size: u64,
        terms: &Terms,
        parts: BoxStream<'static, Result<Part>>,
    ) -> Result<u64> {
        let batcher = Batcher { parts: parts.fuse().boxed(), rest: None, offset: 0 };
        let frames = stream::try_unfold(batcher, Batcher::next).map_ok(|batch| batch.encode());
        self.send_batches(
            &Destination { path, size, terms, held: &Held::default() },
            bases,
            frames.boxed(),
            data::Progress::default(),
        )
        .await
    }

    pub(super) async fn send_batches(
        &mut self,
        to: &Destination<'_>,
        bases: &[&str],
        frames: BoxStream<'static, Result<Bytes>>,
        sent: data::Progress,
    ) -> Result<u64> {
        if bases.len() > BASE_KEYS.len() {
            return Err(Error::invalid(format!("a delta has {} bases at most", BASE_KEYS.len())));
        }
        let mut call = to.terms.call(Verb::Delta, to.path).with("size", to.size);
        for (key, base) in BASE_KEYS.into_iter().zip(bases) {
            call = call.with(key, base);
        }
        let blocks: Source<Error> =
            frames.enumerate().map(|(slot, frame)| Ok((slot as u64 * BATCH_SLOT, vec![frame?]))).boxed();
        let target = Target { path: to.path, patch_at: None, call: Some(call), size: None, held: to.held };
        let reply = self.store_counted(&target, blocks, &sent).await?;
        stored_version(to.path, &reply)
    }
}

struct Batcher {
    parts: BoxStream<'static, Result<Part>>,
    /// What the last batch left of a part.
    rest: Option<Part>,
    offset: u64,
}

impl Batcher {
    /// A batch ends with the first span in which it has a chunk.
    async fn next(mut self) -> Result<Option<(Batch, Self)>> {
        let (mut batch, mut end) = (Batch::new(self.offset, Vec::new()), u64::MAX);
        while self.offset < end && batch.parts.len() < MAX_ITEMS {
            let next = if self.rest.is_some() { self.rest.take() } else { self.parts.try_next().await? };
            let Some(mut part) = next else { break };
            let room = end - self.offset;
            match &mut part {
                Part::Chunk(_) => end = (self.offset / SPAN + 1).saturating_mul(SPAN),
                Part::Zeros(length) if *length > room => {
                    self.rest = Some(Part::Zeros(std::mem::replace(length, room) - room));
                }
                Part::Copy(base, range) if range.end.saturating_sub(range.start) > room => {
                    self.rest = Some(Part::Copy(*base, range.start + room..range.end));
                    range.end = range.start + room;
                }
                _ => {}
            }
            self.offset = self.offset.saturating_add(part.length());
            batch.parts.push(part);
        }
        Ok((!batch.parts.is_empty()).then_some((batch, self)))
    }
}
