//! A frozen layer as a delta against its base.

use std::ops::Range;
use std::sync::Arc;

use blobferry_chunker::{ChunkId, ChunkSize, SPAN, blocks, cut};
use blobferry_client::{Chunk, Client, Part, Result, Terms, Url};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use crate::Cache;
use crate::disk::{At, blocking};
use crate::overlay::{self, Layer, Source};
use crate::prefetch::steps;
use crate::state::Anchor;

/// How many pieces are read and compressed ahead of the network.
const AHEAD: usize = 4;

enum Piece {
    Ready(Part),
    /// Within one span.
    Written(Range<u64>),
}

/// Returns the number of the new version.
pub(super) async fn upload(
    client: &mut Client,
    base: &Anchor,
    layer: &Arc<Layer>,
    cache: &Cache,
    to: &Url,
    terms: &Terms,
) -> Result<u64> {
    let chunk_size = ChunkSize::new(client.chunk_size(to.path()).await?).unwrap_or_default();
    let (size, base_size) = (layer.size(), if base.pin.is_some() { base.size } else { 0 });
    let (layer, cache) = (layer.clone(), cache.clone());
    let planned = layer.clone();
    let pieces = blocking(move || Ok(pieces(planned, base_size))).await?;
    let parts = stream::iter(pieces).map(move |piece| {
        let (layer, cache) = (layer.clone(), cache.clone());
        async move {
            match piece {
                Piece::Ready(part) => Ok(vec![part]),
                Piece::Written(range) => blocking(move || encode(&layer, range, chunk_size, &cache)).await,
            }
        }
    });
    let parts = parts.buffered(AHEAD).map_ok(|parts| stream::iter(parts).map(Ok)).try_flatten();
    let bases: Vec<_> = base.pin.as_deref().into_iter().collect();
    client.upload_delta(to.path(), &bases, size, terms, parts.boxed()).await
}

fn pieces(layer: Arc<Layer>, base_size: u64) -> Vec<Piece> {
    let whole = 0..layer.size();
    let mut pieces = Vec::new();
    for (range, source) in overlay::sources(&[layer], whole) {
        let zeros_from = match source {
            Source::Layer(_) => {
                pieces.extend(steps(range, SPAN as u64).map(Piece::Written));
                continue;
            }
            Source::Zeros => range.start,
            Source::Base => base_size.clamp(range.start, range.end),
        };
        pieces.extend(
            (zeros_from > range.start).then_some(Piece::Ready(Part::Copy(0, range.start..zeros_from))),
        );
        pieces.extend((zeros_from < range.end).then(|| Piece::Ready(Part::Zeros(range.end - zeros_from))));
    }
    pieces
}

/// The chunks also go to the cache, where the mirror will look for them after the commit.
fn encode(layer: &Layer, range: Range<u64>, chunk_size: ChunkSize, cache: &Cache) -> Result<Vec<Part>> {
    let mut data = vec![0; (range.end - range.start) as usize];
    layer.read(range.start, &mut data).at(layer.path())?;
    let (data, mut parts, mut end) = (Bytes::from(data), Vec::new(), 0);
    let mut uncompressed = Vec::new();
    for place in cut(blocks(range.start, &data), chunk_size) {
        parts.extend((place.start > end).then(|| Part::Zeros((place.start - end) as u64)));
        end = place.end;
        let chunk = Chunk::encode(data.slice(place.clone()));
        uncompressed.push((ChunkId(chunk.hash), &data[place]));
        parts.push(Part::Chunk(chunk));
    }
    parts.extend((data.len() > end).then(|| Part::Zeros((data.len() - end) as u64)));
    cache.put(uncompressed);
    Ok(parts)
}
