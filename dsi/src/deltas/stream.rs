//! Reading the chunks of a version ahead of a consumer, within the budget of all downloads.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use tokio_util::task::AbortOnDropHandle;

use super::{ChunkReader, EncodedChunk};
use crate::{
    Error, Result,
    reader::{ITEM, Share},
};

/// No chunk crosses a multiple of this, so steps that end there can be read at the same time.
const SPAN: u64 = 4 << 20;
/// The step that the consumer has, and those that are read meanwhile.
const READ_AHEAD: usize = 3;
/// The step of a stream that gets no share of the budget. A mirror's usual read fits in one.
const SMALL_STEP: u64 = ITEM;

type Chunks = Vec<(u64, EncodedChunk)>;

impl dyn ChunkReader {
    /// The chunks that overlap each of `ranges`, in order, read ahead of the consumer. An item starts
    /// in one MiB of the file. It shares its memory budget with [`stream_range`](crate::stream_range),
    /// and a consumer that stops holds up no other.
    pub fn stream(
        self: Arc<Self>,
        ranges: Vec<Range<u64>>,
    ) -> BoxStream<'static, Result<Vec<(u64, EncodedChunk)>>> {
        let read_ahead = ReadAhead { reader: self, ranges: ranges.into(), reading: VecDeque::new() };
        stream::try_unfold(read_ahead, async |mut read_ahead| {
            let step = read_ahead.next().await?;
            Ok::<_, Error>(step.map(|chunks| (stream::iter(items(chunks)).map(Ok), read_ahead)))
        })
        .try_flatten()
        .boxed()
    }
}

fn items(chunks: Chunks) -> Vec<Chunks> {
    chunks.chunk_by(|(a, _), (b, _)| a / ITEM == b / ITEM).map(<[_]>::to_vec).collect()
}

struct ReadAhead {
    reader: Arc<dyn ChunkReader>,
    /// What no step covers yet.
    ranges: VecDeque<Range<u64>>,
    /// Each read is a task. A future that is not polled while the consumer is busy would keep its
    /// place in the backend's queue, and with it a worker.
    reading: VecDeque<AbortOnDropHandle<Result<Chunks>>>,
}

impl ReadAhead {
    async fn next(&mut self) -> Result<Option<Chunks>> {
        while self.reading.len() < READ_AHEAD
            && let Some(range) = self.next_range().await?
        {
            let step = range.start..range.end.min((range.start / SPAN + 1) * SPAN);
            let Some(share) = Share::take(step.end - step.start) else {
                if !self.reading.is_empty() {
                    self.ranges.push_front(range);
                    break;
                }
                let step = step.start..step.end.min(step.start + SMALL_STEP);
                let chunks = self.reader.chunks(step.clone()).await?;
                // The last chunk may reach beyond the step, and must not come twice.
                let end = chunks.last().map_or(0, |(offset, chunk)| offset + u64::from(chunk.length));
                self.ranges.push_front(end.max(step.end)..range.end);
                return Ok(Some(chunks));
            };
            self.ranges.push_front(step.end..range.end);
            let reader = self.reader.clone();
            self.reading.push_back(AbortOnDropHandle::new(tokio::spawn(async move {
                let mut chunks = reader.chunks(step).await?;
                if let Some((_, last)) = chunks.last_mut() {
                    last.bytes = share.tie_to(std::mem::take(&mut last.bytes));
                }
                Ok(chunks)
            })));
        }
        let Some(first) = self.reading.pop_front() else { return Ok(None) };
        first.await?.map(Some)
    }

    /// Takes the next range that is not empty, less a long hole at its start.
    async fn next_range(&mut self) -> Result<Option<Range<u64>>> {
        while let Some(Range { mut start, end }) = self.ranges.pop_front() {
            let end = end.min(self.reader.metadata().size);
            if start.is_multiple_of(SPAN) && end.saturating_sub(start) > SPAN {
                let first = self.reader.map(start..end, 1).await?;
                start = first.first().map_or(end, |first| first.offset.max(start));
            }
            if start < end {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    use async_trait::async_trait;
    use bytes::Bytes;

    use super::*;
    use crate::{FileKind, MappedChunk, Metadata, Reader};

    /// Not a divisor of a step, so that chunks cross the borders of steps.
    const CHUNK: u64 = 300 << 10;

    /// Data in the first and last 4 spans of 1 TiB.
    struct Sparse {
        metadata: Metadata,
        bytes_read: AtomicU64,
    }

    impl Sparse {
        fn new() -> Arc<Self> {
            let metadata = Metadata { size: 1 << 40, ..Metadata::new(FileKind::File, String::new()) };
            Arc::new(Self { metadata, bytes_read: 0.into() })
        }

        fn overlapping(&self, range: &Range<u64>) -> Vec<MappedChunk> {
            let last = self.metadata.size / SPAN;
            let starts = (0..4)
                .chain(last - 4..last)
                .flat_map(|span| (span * SPAN..(span + 1) * SPAN).step_by(CHUNK as usize));
            let chunks =
                starts.map(|start| MappedChunk::new(start, CHUNK.min(SPAN - start % SPAN) as u32, None));
            chunks
                .filter(|chunk| {
                    chunk.offset < range.end && chunk.offset + u64::from(chunk.length) > range.start
                })
                .collect()
        }
    }

    #[async_trait]
    impl Reader for Sparse {
        fn metadata(&self) -> &Metadata {
            &self.metadata
        }

        async fn read(&self, _: Range<u64>) -> Result<Vec<Bytes>> {
            unreachable!("it is read as chunks")
        }
    }

    #[async_trait]
    impl ChunkReader for Sparse {
        async fn map(&self, range: Range<u64>, limit: usize) -> Result<Vec<MappedChunk>> {
            Ok(self.overlapping(&range).into_iter().take(limit).collect())
        }

        async fn chunks(&self, range: Range<u64>) -> Result<Chunks> {
            self.bytes_read.fetch_add(range.end - range.start, Relaxed);
            let encode =
                |chunk: MappedChunk| (chunk.offset, EncodedChunk::new([0; 32], chunk.length, "x".into()));
            Ok(self.overlapping(&range).into_iter().map(encode).collect())
        }
    }

    async fn expect_each_chunk_once() {
        let (file, ranges) = (Sparse::new(), vec![5..6, 5..SPAN + 1, 9..9, SPAN + CHUNK + 1..u64::MAX]);
        let expected: Vec<_> = [0, 1, 3]
            .iter()
            .flat_map(|index| file.overlapping(&ranges[*index]))
            .map(|chunk| chunk.offset)
            .collect();
        let chunks = <dyn ChunkReader>::stream(file.clone(), ranges).try_concat().await.unwrap();
        assert_eq!(Vec::from_iter(chunks.iter().map(|(offset, _)| *offset)), expected);
        assert!(file.bytes_read.load(Relaxed) < 10 * SPAN, "the hole was read");
    }

    #[tokio::test]
    async fn streams_that_stop_stay_within_the_budget_and_others_go_on() {
        expect_each_chunk_once().await;
        let (file, mut stopped) = (Sparse::new(), Vec::new());
        for _ in 0..40 {
            let mut stream = <dyn ChunkReader>::stream(file.clone(), Vec::from_iter(Some(0..u64::MAX)));
            stream.try_next().await.unwrap();
            stopped.push(stream);
        }
        expect_each_chunk_once().await;
        assert!(file.bytes_read.load(Relaxed) <= (40 + 40) << 20);
    }
}
