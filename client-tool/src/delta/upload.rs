//! The upload of a local file as what it adds to a version that the server has.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use blobferry_chunker::{ChunkSize, Fingerprint, encode};
use blobferry_ftp_proto::delta::{Batch, Question};
use futures::{StreamExt, TryStreamExt, stream};

use super::send::Destination;
use super::{Index, MAX_INDEX, broken};
use crate::local::{Outgoing, Piece};
use crate::progress::Meter;
use crate::{Chunk, Client, Error, ErrorKind, Part, Result};

/// A base is pinned, so that its offsets mean one version whatever happens to its name. The pin
/// need only last until the transfer begins, and a client that is killed leaves it behind.
const LEASES: [Duration; 3] = [Duration::from_mins(1), Duration::from_mins(1), Duration::from_hours(1)];

struct Pins {
    holder: String,
    lease: Duration,
    paths: Vec<String>,
}

impl Client {
    /// Copies from `base` if one is named, and from the destination's latest version. Returns the new
    /// version, or sends nothing and returns `None` if there is nothing to copy from, skip or compress.
    pub(crate) async fn send_changes(
        &mut self,
        file: Arc<Outgoing>,
        to: &Destination<'_>,
        base: Option<&str>,
        meter: &Meter,
    ) -> Result<Option<u64>> {
        let mut outcome = Ok(None);
        for lease in LEASES {
            let mut pins =
                Pins { holder: format!("cp-{:016x}", fastrand::u64(..)), lease, paths: Vec::new() };
            outcome = self.send_over_pins(file.clone(), to, base, &mut pins, meter).await;
            let failure = outcome.as_ref().err().map(Error::kind);
            for pin in pins.paths.iter().filter(|_| failure != Some(ErrorKind::Connection)) {
                // Otherwise it expires.
                let _ = self.unpin(pin, &pins.holder).await;
            }
            if failure != Some(ErrorKind::NotFound) || pins.paths.is_empty() {
                break;
            }
        }
        outcome
    }

    async fn send_over_pins(
        &mut self,
        file: Arc<Outgoing>,
        to: &Destination<'_>,
        base: Option<&str>,
        pins: &mut Pins,
        meter: &Meter,
    ) -> Result<Option<u64>> {
        let gaps = to.held.gaps(to.size);
        let cutting =
            ChunkSize::new(self.chunk_size(to.path).await?).map_err(|why| broken(&why.to_string()))?;
        let named = match base {
            Some(base) => Some(self.hold(base, pins).await.map_err(|error| error.about("the base"))?),
            None => None,
        };
        let candidate = self.find(to.size, None).await?;
        if candidate.is_some()
            && let Some(twin) = self.hold_twin(to.size, fingerprint(&file, cutting).await?, pins).await?
        {
            let copy = |gap: Range<u64>| Ok(Batch::new(gap.start, vec![Part::Copy(0, gap)]).encode());
            let version =
                self.send_batches(to, &[&twin], stream::iter(gaps).map(copy).boxed(), meter.aside()).await?;
            meter.set(to.size);
            return Ok(Some(version));
        }

        let latest = unless_absent(self.hold(to.path, pins).await)?;
        let mut bases: Vec<_> = named.into_iter().chain(latest).collect();
        bases.dedup();
        if let Some(candidate) = candidate.filter(|_| bases.is_empty()) {
            bases.extend(unless_absent(self.hold(&candidate, pins).await)?);
        }
        if bases.is_empty() && file.clone().looks_incompressible().await? {
            return Ok(None);
        }
        let mut index = HashMap::new();
        for (number, base) in bases.iter().enumerate() {
            self.index_base(base, number, &mut index).await?;
        }

        meter.set(to.held.total());
        let advance = meter.advancer();
        let batches = file.scan(gaps, cutting, move |step, pieces| {
            (step.end - step.start, describe(step, pieces, &index).encode())
        });
        let frames = batches.map_ok(move |(length, frame)| {
            advance(length);
            frame
        });
        let bases: Vec<_> = bases.iter().map(String::as_str).collect();
        self.send_batches(to, &bases, frames.boxed(), meter.aside()).await.map(Some)
    }

    /// The pin of the version that `source` stands for now.
    async fn hold(&mut self, source: &str, pins: &mut Pins) -> Result<String> {
        let pin = self.pin(source, &pins.holder, pins.lease).await?;
        pins.paths.extend(Some(pin.clone()).filter(|pin| !pins.paths.contains(pin)));
        Ok(pin)
    }

    /// The pin of a version with this very content.
    async fn hold_twin(
        &mut self,
        size: u64,
        fingerprint: [u8; 32],
        pins: &mut Pins,
    ) -> Result<Option<String>> {
        let Some(twin) = self.find(size, Some(fingerprint)).await? else { return Ok(None) };
        let pin = unless_absent(self.hold(&twin, pins).await)?;
        // Another file may have taken the name before it was pinned.
        let is_still_there = self.find(size, Some(fingerprint)).await? == Some(twin);
        Ok(pin.filter(|_| is_still_there))
    }

    /// A damaged chunk has no hash, and so is sent again.
    async fn index_base(&mut self, base: &str, number: usize, index: &mut Index<(usize, u64)>) -> Result<()> {
        let indexed = self.converse(base, async |session| {
            let mut rest = 0..session.open_source(base, None).await?;
            while !rest.is_empty() && index.len() < MAX_INDEX {
                session.ask(&[Question::Map(rest.clone())]).await?;
                let page = session.map_page(&rest).await?;
                rest.start = page.last().map_or(rest.end, |last| last.range().end);
                index.extend(page.iter().filter_map(|chunk| Some((chunk.hash?, (number, chunk.offset)))));
            }
            Ok(())
        });
        match indexed.await {
            // A base whose map is damaged must not keep a sound file from replacing it.
            Err(error) if error.kind() == ErrorKind::Damaged => Ok(()),
            indexed => indexed,
        }
    }
}

fn unless_absent<T>(found: Result<T>) -> Result<Option<T>> {
    match found {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::NotFound | ErrorKind::PermissionDenied | ErrorKind::NoSpace
            ) =>
        {
            Ok(None)
        }
        found => found.map(Some),
    }
}

async fn fingerprint(file: &Arc<Outgoing>, cutting: ChunkSize) -> Result<[u8; 32]> {
    let mut spans = file.chunk_places(cutting);
    let mut fingerprint = Fingerprint::default();
    while let Some(chunks) = spans.try_next().await? {
        chunks.into_iter().for_each(|(offset, id, length)| fingerprint.push(offset, id, length));
    }
    Ok(fingerprint.finish())
}

/// The parts of `step`. Only chunks that `index` lacks are compressed.
fn describe(step: Range<u64>, pieces: Vec<Piece>, index: &Index<(usize, u64)>) -> Batch {
    let (mut parts, mut position) = (Vec::new(), step.start);
    for Piece { offset, id, data } in pieces {
        parts.extend((position < offset).then(|| Part::Zeros(offset - position)));
        let length = data.len() as u64;
        position = offset + length;
        match (index.get(&id.0), parts.last_mut()) {
            (Some(place), Some(Part::Copy(base, range))) if *place == (*base, range.end) => {
                range.end += length
            }
            (Some(&(base, from)), _) => parts.push(Part::Copy(base, from..from + length)),
            (None, _) => parts.push(Part::Chunk(Chunk::new(id.0, length as u32, encode(data).1))),
        }
    }
    parts.extend((position < step.end).then(|| Part::Zeros(step.end - position)));
    Batch::new(step.start, parts)
}
