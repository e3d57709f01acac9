use std::{collections::VecDeque, ops::Range, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_util::task::AbortOnDropHandle;

use crate::{Error, ErrorKind, Metadata, Result};

/// The most bytes in an item of [`stream_range`], and the unit of its steps.
pub(crate) const ITEM: u64 = 1 << 20;
const MAX_STEP: u64 = 8 * ITEM;
const READ_AHEAD: usize = 4;
/// The MiB of full steps that all streams of the process hold together. A stream that gets none goes
/// on in small steps, one at a time, so that stalled consumers stop nobody.
static STEP_BUDGET: Semaphore = Semaphore::const_new(40);
const SMALL_STEP: u64 = 256 << 10;

/// An open file, fixed on the state in which it was opened. Many tasks may read at once.
#[async_trait]
pub trait Reader: Send + Sync {
    /// The file as it was opened.
    fn metadata(&self) -> &Metadata;

    /// Reads `range`, cut off at the end of the file, as consecutive pieces. The result is never
    /// short otherwise. It is held in memory, so ask for a few MiB at most.
    async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>>;

    /// How much to read at a time when streaming: whole MiB, 8 at most.
    fn read_size(&self) -> u64 {
        ITEM
    }

    /// The first `limit` parts of `range` that hold data, in order. What lies between them reads
    /// as zeros; the reverse is not promised.
    async fn data_ranges(&self, range: Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
        let range = range.start..range.end.min(self.metadata().size);
        Ok(Some(range).into_iter().filter(|range| !range.is_empty()).take(limit).collect())
    }
}

/// Reads `range`, cut off at the end of the file, in order and ahead of the consumer.
/// Each item is an offset and the consecutive pieces, 1 MiB in all at most, that start there.
pub fn stream_range(
    reader: Arc<dyn Reader>,
    range: Range<u64>,
) -> BoxStream<'static, Result<(u64, Vec<Bytes>)>> {
    let rest = range.start..range.end.min(reader.metadata().size);
    let read_ahead = ReadAhead { reader, rest, reading: VecDeque::new() };
    stream::try_unfold(read_ahead, async |mut read_ahead| {
        Ok::<_, Error>(read_ahead.next().await?.map(|step| (stream::iter(items(step)).map(Ok), read_ahead)))
    })
    .try_flatten()
    .boxed()
}

type Step = (u64, Vec<Bytes>);

fn items((mut offset, pieces): Step) -> Vec<Step> {
    let mut items: Vec<Step> = Vec::new();
    for mut piece in pieces {
        while !piece.is_empty() {
            let part = piece.split_to(piece.len().min((ITEM - offset % ITEM) as usize));
            let length = part.len() as u64;
            match items.last_mut().filter(|_| !offset.is_multiple_of(ITEM)) {
                Some((_, parts)) => parts.push(part),
                None => items.push((offset, vec![part])),
            }
            offset += length;
        }
    }
    items
}

struct ReadAhead {
    reader: Arc<dyn Reader>,
    rest: Range<u64>,
    /// Tasks keep the reads going while the consumer is busy.
    reading: VecDeque<AbortOnDropHandle<Result<Step>>>,
}

impl ReadAhead {
    async fn next(&mut self) -> Result<Option<Step>> {
        while self.reading.len() < READ_AHEAD && !self.rest.is_empty() {
            let full = self.reader.read_size().clamp(ITEM, MAX_STEP).next_multiple_of(ITEM);
            let share = Share::take(full);
            if share.is_none() && !self.reading.is_empty() {
                break;
            }
            let size = if share.is_some() { full } else { SMALL_STEP };
            let step = self.rest.start..self.rest.end.min((self.rest.start / size + 1) * size);
            self.rest.start = step.end;
            self.reading.push_back(AbortOnDropHandle::new(tokio::spawn(read_whole(
                self.reader.clone(),
                step,
                share,
            ))));
        }
        let Some(first) = self.reading.pop_front() else { return Ok(None) };
        first.await?.map(Some)
    }
}

/// One step's part of the budget.
pub(crate) struct Share {
    _permit: SemaphorePermit<'static>,
}

impl Share {
    /// Never waits.
    pub(crate) fn take(bytes: u64) -> Option<Self> {
        STEP_BUDGET.try_acquire_many(bytes.div_ceil(ITEM) as u32).ok().map(|_permit| Self { _permit })
    }

    /// Returns the share to the budget when `piece`, the last of its step, is dropped.
    pub(crate) fn tie_to(self, piece: Bytes) -> Bytes {
        Bytes::from_owner(Charged { piece, _share: self })
    }
}

struct Charged {
    piece: Bytes,
    _share: Share,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.piece
    }
}

async fn read_whole(reader: Arc<dyn Reader>, step: Range<u64>, share: Option<Share>) -> Result<Step> {
    let mut pieces = reader.read(step.clone()).await?;
    let length: u64 = pieces.iter().map(|piece| piece.len() as u64).sum();
    if length != step.end - step.start {
        let message = format!("the storage returned {length} bytes for the range {step:?}");
        return Err(Error::new(ErrorKind::Damaged, message));
    }
    if let Some((last, share)) = pieces.last_mut().zip(share) {
        *last = share.tie_to(std::mem::take(last));
    }
    Ok((step.start, pieces))
}
