//! Finding out whether a version is the one that a commit has made, as when its reply was lost.
//!
//! The content decides: if the next version is what the commit would have made, it is safe to go on
//! from there, whoever published it.

use std::ops::Range;
use std::sync::Arc;

use blobferry_chunker::SPAN;
use blobferry_client::{ErrorKind, Result, Url};
use bytes::BytesMut;
use rangemap::RangeSet;

use crate::Remote;
use crate::base::{Base, Chunk};
use crate::mirror::{Core, read_through};
use crate::overlay::Layer;
use crate::pin::{self, Lease};
use crate::prefetch::steps;
use crate::state::{Anchor, Pending};

/// How much of two maps is compared at once.
const WINDOW: u64 = 1 << 30;

impl Core {
    /// The pinned version that `pending` has made, if it has.
    pub(super) async fn recognise(
        &self,
        pending: &Pending,
        layer: Option<&Arc<Layer>>,
    ) -> Result<Option<Anchor>> {
        let url = pending.url.parse::<Url>()?;
        let Some(&next) = self.numbers_after(&url, pending.after).await?.first() else { return Ok(None) };
        let anchor = pin::take(&self.chunk_source.remote, &url, next, &self.holder, Lease::STATE).await?;
        self.keep_if_same(anchor, layer).await
    }

    /// Gives up the pin of `anchor`, unless that version is the base with `layer` on it.
    pub(super) async fn keep_if_same(
        &self,
        anchor: Anchor,
        layer: Option<&Arc<Layer>>,
    ) -> Result<Option<Anchor>> {
        let (base, candidate) = (self.base(), Base::new(anchor.clone(), self.chunk_source.clone()));
        if anchor.pin == base.anchor.pin {
            // Another name of the base itself; the pin is the one in use.
            return Ok(None);
        }
        if is_same(&self.chunk_source.remote, layer, &base, &candidate).await? {
            return Ok(Some(anchor));
        }
        self.release_pin(&anchor).await;
        Ok(None)
    }

    /// Whether the name and number of `anchor` still mean its version, if only in a deleted file.
    pub(super) async fn is_still_named(&self, anchor: &Anchor) -> Result<bool> {
        pin::take_again(&self.chunk_source.remote, anchor, &self.holder, Lease::STATE).await
    }

    pub(super) async fn exists(&self, url: &Url) -> Result<bool> {
        match pin::stat(&self.chunk_source.remote, url.path()).await {
            Err(error) if is_refusal(error.kind()) => Ok(false),
            found => found.map(|_| true),
        }
    }

    /// The numbers of the versions above `after`, also of a deleted file.
    pub(super) async fn numbers_after(&self, url: &Url, after: u64) -> Result<Vec<u64>> {
        let later = self.chunk_source.remote.run(|client| {
            let url = url.clone();
            Box::pin(async move { client.versions(url.path(), after).await })
        });
        match later.await {
            Err(error) if is_refusal(error.kind()) => Ok(Vec::new()),
            later => Ok(later?.iter().map(|version| version.version).collect()),
        }
    }
}

/// Whether the name cannot be a file of the user's at all.
fn is_refusal(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::NotFound | ErrorKind::PermissionDenied | ErrorKind::Invalid)
}

/// Where `candidate` may differ from `base`, or `layer` does.
async fn suspects(
    remote: &Remote,
    layer: Option<&Arc<Layer>>,
    base: &Base,
    candidate: &Base,
) -> Result<Vec<Range<u64>>> {
    let whole = 0..candidate.anchor.size;
    if base.anchor.pin.is_none() {
        return Ok(vec![whole]);
    }
    let differing = remote.run(|client| {
        let (old, new) = (base.pin(), candidate.pin());
        Box::pin(async move { client.diff(&old, &new).await })
    });
    let differing = differing
        .await?
        .into_iter()
        .map(|part| part.offset..part.offset.saturating_add(part.length).min(whole.end));
    let changed = layer.into_iter().flat_map(|layer| layer.held(&whole)).map(|(range, _)| range);
    let all: RangeSet<u64> = differing.chain(changed).filter(|range| !range.is_empty()).collect();
    Ok(all.into_iter().collect())
}

/// Reads only where the layer has changes or the two maps differ.
async fn is_same(
    remote: &Remote,
    layer: Option<&Arc<Layer>>,
    base: &Arc<Base>,
    candidate: &Arc<Base>,
) -> Result<bool> {
    let size = layer.map_or(base.anchor.size, |layer| layer.size());
    if candidate.anchor.size != size {
        return Ok(false);
    }
    let layers: Vec<_> = layer.into_iter().cloned().collect();
    for window in
        suspects(remote, layer, base, candidate).await?.into_iter().flat_map(|range| steps(range, WINDOW))
    {
        let (old, new) = (base.chunks(window.clone()).await?, candidate.chunks(window.clone()).await?);
        let lacks = |chunks: &[Chunk], chunk: &Chunk| {
            !chunks
                .binary_search_by_key(&chunk.offset, |other| other.offset)
                .is_ok_and(|at| chunks[at] == *chunk)
        };
        let differing = old
            .iter()
            .filter(|chunk| lacks(&new, chunk))
            .chain(new.iter().filter(|chunk| lacks(&old, chunk)));
        let mut suspect: RangeSet<u64> = (differing
            .map(|chunk| chunk.offset.max(window.start)..chunk.end().min(window.end)))
        .filter(|range| !range.is_empty())
        .collect();
        suspect.extend(layers.iter().flat_map(|layer| layer.held(&window)).map(|(range, _)| range));
        for range in suspect {
            for part in steps(range, SPAN as u64) {
                if read_through(&layers, base, part.clone(), BytesMut::new()).await?
                    != read_through(&[], candidate, part, BytesMut::new()).await?
                {
                    return Ok(false);
                }
            }
        }
    }
    Ok(true)
}
