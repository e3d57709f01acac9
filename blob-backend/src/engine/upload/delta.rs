//! Takes delta uploads, which arrive as chunks, holes and ranges of other versions.

use blobferry_dsi::{Error, ErrorKind, Part, Result};

use super::{
    handle::Upload,
    work::{Source, Work},
};
use crate::engine::{blobs::versions, read::Snapshot, tree::shape::SPAN};

/// A copy that moves data by a distance that is no multiple of a span costs a job for each span, so its
/// length is limited.
const MAX_SHIFTED_COPY: u64 = 1 << 30;

/// See [`blobferry_dsi::DeltaUpload::write_parts`].
pub(crate) async fn write_parts(
    upload: &Upload,
    offset: u64,
    parts: Vec<Part>,
    bases: &[Snapshot],
) -> Result<()> {
    enqueue_parts(upload, offset, parts, bases).await.inspect_err(|error| upload.staging.fail(error))
}

async fn enqueue_parts(upload: &Upload, offset: u64, parts: Vec<Part>, bases: &[Snapshot]) -> Result<()> {
    let parts = parts.into_iter().map(|part| resolve(part, bases)).collect::<Result<Vec<_>>>()?;
    let length = parts.iter().try_fold(0, |total, (length, _)| versions::checked_end(total, *length))?;
    let mut position = upload.accept(offset, length)?;
    let (mut span_start, mut in_span) = (position, Vec::new());
    for (length, mut source) in parts {
        let end = position + length;
        let is_aligned = !matches!(source, Some(Source::Copy(_, from)) if from % SPAN != position % SPAN);
        if !is_aligned && length > MAX_SHIFTED_COPY {
            return Err(invalid("a copy that moves by other than a multiple of 4 MiB is limited to 1 GiB"));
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
                None if is_whole_spans => submit(upload, Work::Spans(step, None)).await?,
                Some(Source::Copy(base, from)) if is_whole_spans => {
                    submit(upload, Work::Spans(step, Some((base, from)))).await?
                }
                own => {
                    in_span.extend(own.map(|own| (step, own)));
                    if !position.is_multiple_of(SPAN) {
                        continue;
                    }
                    submit(upload, Work::Parts(span_start..position, std::mem::take(&mut in_span))).await?;
                }
            }
            span_start = position;
        }
    }
    if span_start < position {
        submit(upload, Work::Parts(span_start..position, in_span)).await
    } else {
        Ok(())
    }
}

async fn submit(upload: &Upload, work: Work) -> Result<()> {
    upload.staging.check()?;
    upload.uploads.queue.submit(&upload.staging, work).await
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

fn invalid(why: &str) -> Error {
    Error::new(ErrorKind::Invalid, why)
}
