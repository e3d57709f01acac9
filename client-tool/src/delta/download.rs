//! The download of a file as the chunks that its local copy lacks.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use blobferry_chunker::{ChunkId, ChunkSize};
use blobferry_ftp_proto::delta::{Question, SPAN};
use futures::stream::FuturesOrdered;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use super::{Index, MAX_INDEX, broken, compute, finished};
use crate::local::{Incoming, Outgoing, Writer, workers};
use crate::progress::Meter;
use crate::session::Session;
use crate::transfer::Origin;
use crate::{Client, Error, ErrorKind, MappedChunk, Result};

/// The content that is settled between two questions; the server does not wait for ever for the next.
const ROUND: u64 = 256 << 20;

/// The further offsets of chunks, by hash and length.
type Repeats = HashMap<([u8; 32], u32), Vec<u64>>;

/// What lies at the destination already.
struct OldCopy {
    file: Arc<Outgoing>,
    /// `None` for a device: it is overwritten in place, so only what need not move is of use.
    index: Option<Index<u64>>,
}

impl OldCopy {
    /// Puts `chunk` in its place, if it is here. Blocks.
    fn supply(&self, chunk: &MappedChunk, writer: &Writer) -> Result<bool> {
        let Some(hash) = chunk.hash else { return Ok(false) };
        let from = self.index.as_ref().map_or(Some(chunk.offset), |index| index.get(&hash).copied());
        let data = from.and_then(|from| self.file.read_range(from..from + u64::from(chunk.length)).ok());
        match data.filter(|data| ChunkId::of(data).0 == hash) {
            Some(data) if self.index.is_some() => writer.write(chunk.offset, &data).map(|()| true),
            data => Ok(data.is_some()),
        }
    }
}

impl Client {
    /// Fetches what `file` lacks of the whole of `origin`. Each of `helpers` adds a stream; since it
    /// opens the source anew, that must then be a version.
    pub(crate) async fn fetch_changes(
        &mut self,
        helpers: Vec<&mut Self>,
        origin: &Origin<'_>,
        file: &Incoming,
        meter: &Meter,
    ) -> Result<()> {
        let old = self.old_copy(origin.path, file).await?;
        meter.set(file.written.total());
        let parts = divide(file.written.gaps(origin.size), helpers.len() as u64 + 1).into();
        let download = Download { origin, parts, file, old, meter };
        let mut streams = vec![download.run(self, false)];
        for helper in helpers {
            streams.push(download.run(helper, true));
        }
        futures::future::join_all(streams).await.into_iter().collect()
    }

    /// A copy that cannot be read costs only bytes on the wire.
    async fn old_copy(&mut self, source: &str, file: &Incoming) -> Result<Option<Arc<OldCopy>>> {
        let Ok(old) = Outgoing::open(file.destination()).await else { return Ok(None) };
        if file.is_device() {
            return Ok(Some(Arc::new(OldCopy { file: old, index: None })));
        }
        let cutting = match self.chunk_size(source).await {
            Err(error) if error.kind() == ErrorKind::Connection => return Err(error),
            told => told.ok().and_then(|size| ChunkSize::new(size).ok()).unwrap_or_default(),
        };
        let (mut spans, mut index) = (old.chunk_places(cutting), Index::new());
        while index.len() < MAX_INDEX
            && let Some(Ok(chunks)) = spans.next().await
        {
            index.extend(chunks.into_iter().map(|(offset, id, _)| (id.0, offset)));
        }
        Ok(Some(Arc::new(OldCopy { file: old, index: Some(index) })))
    }
}

/// Cuts `gaps` into a few parts for each stream, so that one with more holes holds up none.
fn divide(gaps: Vec<Range<u64>>, streams: u64) -> VecDeque<Range<u64>> {
    if streams == 1 {
        return gaps.into();
    }
    let step = (gaps.last().map_or(0, |last| last.end) / streams / 4 / SPAN + 1) * SPAN;
    let cut = |gap: Range<u64>| {
        (gap.start / step..gap.end.div_ceil(step))
            .map(move |index| gap.start.max(index * step)..gap.end.min((index * step).saturating_add(step)))
    };
    gaps.into_iter().flat_map(cut).collect()
}

struct Download<'a> {
    origin: &'a Origin<'a>,
    /// What no stream has taken yet.
    parts: Mutex<VecDeque<Range<u64>>>,
    file: &'a Incoming,
    old: Option<Arc<OldCopy>>,
    meter: &'a Meter,
}

impl Download<'_> {
    /// One stream's share. A helper that the server has no room for leaves its share to the others.
    async fn run(&self, client: &mut Client, is_helper: bool) -> Result<()> {
        let Origin { path, size, .. } = *self.origin;
        if is_helper && let Err(error) = client.session().await.map(drop) {
            client.options.notices.give(format!("{error}; the download has a stream less"));
            return Ok(());
        }
        let fetching = client.converse(path, async |session| {
            if session.open_source(path, None).await? != size {
                return Err(Error::new(ErrorKind::Incomplete, "it changed while it was being read"));
            }
            while let Some(mut part) = self.next_part() {
                while !part.is_empty() {
                    part.start = self.round(session, part.clone(), size).await?;
                }
            }
            Ok(())
        });
        fetching.await.inspect_err(|_| self.parts.lock().clear())
    }

    fn next_part(&self) -> Option<Range<u64>> {
        self.parts.lock().pop_front()
    }

    /// Completes the start of `gap`, and returns where that ends.
    async fn round(&self, session: &mut Session, gap: Range<u64>, size: u64) -> Result<u64> {
        session.ask(&[Question::Map(gap.clone())]).await?;
        let mut map = session.map_page(&gap).await?;
        let mut content = 0;
        map.retain(|chunk| {
            content += u64::from(chunk.length);
            content <= ROUND
        });
        let end = map.last().map_or(gap.end, |last| last.range().end);
        if end > size {
            return Err(broken("a chunk lies beyond the end of its file"));
        }
        if self.file.is_device() {
            self.zero_holes(gap.start..end, &map).await?;
        }
        let mut lacking = self.reuse(&map).await?;
        let repeats = Arc::new(take_repeats(&mut lacking));
        if !lacking.is_empty() {
            session.ask(&[Question::Fetch(ranges_of(&lacking, &map))]).await?;
            self.receive(session, lacking, repeats, gap.start).await?;
        }
        self.reach(gap.start..end);
        Ok(end)
    }

    async fn zero_holes(&self, range: Range<u64>, map: &[MappedChunk]) -> Result<()> {
        let starts = [range.start].into_iter().chain(map.iter().map(|chunk| chunk.range().end));
        let ends = map.iter().map(|chunk| chunk.offset).chain([range.end]);
        let holes: Vec<_> = starts.zip(ends).filter(|(start, end)| start < end).collect();
        let writer = self.file.writer();
        compute(move || holes.into_iter().try_for_each(|(start, end)| writer.zero(start..end))).await
    }

    /// Returns the chunks that the old copy cannot supply.
    async fn reuse(&self, map: &[MappedChunk]) -> Result<Vec<MappedChunk>> {
        let Some(old) = &self.old else { return Ok(map.to_vec()) };
        let mut jobs = Vec::new();
        for span in map.chunk_by(|a, b| a.offset / SPAN == b.offset / SPAN) {
            let (span, old, writer) = (span.to_vec(), old.clone(), self.file.writer());
            jobs.push(compute(move || {
                let unless_here =
                    |chunk| old.supply(&chunk, &writer).map(|is_here| (!is_here).then_some(chunk));
                span.into_iter().map(unless_here).filter_map(Result::transpose).collect::<Result<Vec<_>>>()
            }));
        }
        stream::iter(jobs).buffered(workers()).try_concat().await
    }

    /// Takes exactly the chunks `due`. All else from `start` up to the last of them is in place.
    async fn receive(
        &self,
        session: &mut Session,
        due: Vec<MappedChunk>,
        repeats: Arc<Repeats>,
        start: u64,
    ) -> Result<()> {
        let (mut due, mut writing) = (due.into_iter(), FuturesOrdered::new());
        let received = async {
            loop {
                let mut next = pin!(session.next_chunks());
                let next = loop {
                    tokio::select! {
                        biased;
                        Some(end) = writing.next() => self.reach(start..end?),
                        next = &mut next, if writing.len() < workers() => break next?,
                    }
                };
                let Some(chunks) = next else { break };
                let mut end = start;
                for (offset, chunk) in &chunks {
                    self.meter.add_transferred(chunk.bytes.len() as u64);
                    let fits = |next: &MappedChunk| {
                        (next.offset, next.length) == (*offset, chunk.length)
                            && next.hash.is_none_or(|hash| hash == chunk.hash)
                    };
                    end = due
                        .next()
                        .filter(fits)
                        .ok_or_else(|| broken("a chunk differs from the map"))?
                        .range()
                        .end;
                }
                let (writer, repeats) = (self.file.writer(), repeats.clone());
                writing.push_back(finished(spawn_blocking(move || {
                    for (offset, chunk) in &chunks {
                        let data = chunk.decode()?;
                        for place in [offset]
                            .into_iter()
                            .chain(repeats.get(&(chunk.hash, chunk.length)).into_iter().flatten())
                        {
                            writer.write(*place, &data)?;
                        }
                    }
                    Ok(end)
                })));
            }
            due.next().map_or(Ok(()), |_| Err(broken("a chunk was left out")))
        };
        let mut outcome = received.await;
        // No write outlasts the attempt.
        while let Some(written) = writing.next().await {
            outcome = outcome.and(written.map(drop));
        }
        outcome
    }

    fn reach(&self, done: Range<u64>) {
        self.file.written.extend([done]);
        self.meter.set(self.file.written.total());
    }
}

/// Leaves each content in `chunks` once, at its first place.
fn take_repeats(chunks: &mut Vec<MappedChunk>) -> Repeats {
    let mut repeats = Repeats::new();
    chunks.retain(|chunk| {
        let Some(hash) = chunk.hash else { return true };
        let later = repeats.entry((hash, chunk.length)).and_modify(|later| later.push(chunk.offset));
        later.or_default().is_empty()
    });
    repeats
}

/// Few ranges that overlap the chunks `wanted`, and no others of `map`.
fn ranges_of(wanted: &[MappedChunk], map: &[MappedChunk]) -> Vec<Range<u64>> {
    let is_wanted = |chunk: &MappedChunk| wanted.binary_search_by_key(&chunk.offset, |it| it.offset).is_ok();
    let runs = map.chunk_by(|a, b| is_wanted(a) == is_wanted(b)).filter(|run| is_wanted(&run[0]));
    runs.map(|run| run[0].offset..run[run.len() - 1].range().end).collect()
}
