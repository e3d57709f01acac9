//! Uploads that arrive as chunks, holes and ranges of other versions.

use std::ops::Range;

use blobferry_chunker::{ChunkId, Codec, decode};
use blobferry_dsi::{EncodedChunk, Error, ErrorKind, Part, Result};

use super::{
    Plan, Upload,
    ingest::{Dedup, Found, Run, Work},
};
use crate::engine::{
    Core,
    blobs::versions,
    read::Snapshot,
    tree::{ChunkRef, Extent, shape::SPAN},
};

/// A copy that moves by other than whole spans costs a job for each span.
const MAX_SHIFTED_COPY: u64 = 1 << 30;

/// What a range of the upload is made of, where that is not zeros.
pub(super) enum Source {
    Chunk(EncodedChunk),
    /// A version, and the offset in it.
    Copy(Snapshot, u64),
}

impl Upload {
    /// See [`blobferry_dsi::DeltaUpload::write_parts`].
    pub(crate) async fn write_parts(&self, offset: u64, parts: Vec<Part>, bases: &[Snapshot]) -> Result<()> {
        self.enqueue_parts(offset, parts, bases).await.inspect_err(|error| self.staging.fail(error))
    }

    async fn enqueue_parts(&self, offset: u64, parts: Vec<Part>, bases: &[Snapshot]) -> Result<()> {
        let parts = parts.into_iter().map(|part| resolve(part, bases)).collect::<Result<Vec<_>>>()?;
        let length = parts.iter().try_fold(0, |total, (length, _)| versions::checked_end(total, *length))?;
        let mut position = self.accept(offset, length)?;
        let (mut span_start, mut in_span) = (position, Vec::new());
        for (length, mut source) in parts {
            let end = position + length;
            let is_aligned = !matches!(source, Some(Source::Copy(_, from)) if from % SPAN != position % SPAN);
            if !is_aligned && length > MAX_SHIFTED_COPY {
                return Err(invalid(
                    "a copy that moves by other than a multiple of 4 MiB is limited to 1 GiB",
                ));
            }
            while position < end {
                let is_whole_spans = is_aligned && position.is_multiple_of(SPAN) && end - position >= SPAN;
                let step = position..if is_whole_spans {
                    end / SPAN * SPAN
                } else {
                    end.min((position / SPAN + 1) * SPAN)
                };
                position = step.end;
                let own = match source.take() {
                    Some(Source::Chunk(_)) if position < end || step.end - step.start > SPAN => {
                        return Err(invalid("a chunk crosses a multiple of 4 MiB"));
                    }
                    Some(Source::Copy(base, from)) => {
                        source = Some(Source::Copy(base.clone(), from + (step.end - step.start)));
                        Some(Source::Copy(base, from))
                    }
                    other => other,
                };
                match own {
                    None if is_whole_spans => self.submit(Work::Spans(step, None)).await?,
                    Some(Source::Copy(base, from)) if is_whole_spans => {
                        self.submit(Work::Spans(step, Some((base, from)))).await?
                    }
                    own => {
                        in_span.extend(own.map(|own| (step, own)));
                        if !position.is_multiple_of(SPAN) {
                            continue;
                        }
                        self.submit(Work::Parts(span_start..position, std::mem::take(&mut in_span))).await?;
                    }
                }
                span_start = position;
            }
        }
        if span_start < position {
            self.submit(Work::Parts(span_start..position, in_span)).await
        } else {
            Ok(())
        }
    }

    async fn submit(&self, work: Work) -> Result<()> {
        self.staging.check()?;
        self.staging.core.queue.submit(&self.staging, work).await
    }
}

/// The length of a part, and what it is made of.
fn resolve(part: Part, bases: &[Snapshot]) -> Result<(u64, Option<Source>)> {
    match part {
        Part::Zeros(length) => Ok((length, None)),
        Part::Chunk(chunk) if chunk.bytes.is_empty() || chunk.bytes.len() > chunk.length as usize => {
            Err(invalid("a chunk is empty, or longer than its content"))
        }
        Part::Chunk(chunk) => Ok((chunk.length.into(), Some(Source::Chunk(chunk)))),
        Part::Copy(index, range) => {
            let base = bases.get(index).ok_or_else(|| invalid("a copy names a base that was not given"))?;
            let range = base.version.part(range)?.range;
            Ok((range.end - range.start, Some(Source::Copy(base.clone(), range.start))))
        }
        _ => Err(Error::new(ErrorKind::Unsupported, "the blob store does not know this kind of part")),
    }
}

impl Core {
    /// Verifies and stores the parts of `range`, which lies in one span. Blocks.
    pub(super) fn ingest_parts(
        &self,
        range: Range<u64>,
        parts: &[(Range<u64>, Source)],
        plan: &Plan,
        dedup: Dedup,
    ) -> Result<Run> {
        let (mut run, mut found) = (Run::new(range), Vec::new());
        for (place, source) in parts {
            match source {
                Source::Chunk(EncodedChunk { hash, length, bytes, .. }) => {
                    let codec = Codec::of(bytes, *length as usize);
                    let chunk = ChunkRef { id: ChunkId(*hash), length: *length };
                    decode(codec, bytes.clone(), chunk.id, *length as usize).map_err(|why| {
                        invalid(&format!("the chunk at byte {} is refused: {why}", place.start))
                    })?;
                    found.push(Found {
                        extent: Extent::whole(place.start, chunk),
                        bytes: bytes.clone(),
                        codec: Some(codec),
                    });
                }
                Source::Copy(base, from) => {
                    let extents = base.extents(*from..from + (place.end - place.start), usize::MAX)?;
                    run.extents.extend(extents.into_iter().map(|extent| extent.moved(*from, place.start)));
                }
            }
        }
        self.store_chunks(run, found, plan, dedup)
    }
}

fn invalid(why: &str) -> Error {
    Error::new(ErrorKind::Invalid, why)
}
