//! Fetches the bytes behind a tree's extents. Everything here blocks.

use std::collections::HashMap;

use blobferry_dsi::{Error, ErrorKind, Result};
use bytes::Bytes;

use crate::engine::{
    packs::{ChunkRef, PackReader, VerifiedChunk, reader},
    tree::Extent,
};

/// Returns the result of `take` for each extent and its chunk, in order. Each chunk is read once.
pub(crate) fn fetch_each<T>(
    packs: &PackReader,
    extents: &[Extent],
    take: impl Fn(&Extent, &VerifiedChunk) -> Result<T>,
) -> Result<Vec<T>> {
    let (mut chunks, mut users) = (Vec::new(), HashMap::<ChunkRef, Vec<usize>>::new());
    for (index, extent) in extents.iter().enumerate() {
        let users = users.entry(extent.chunk).or_default();
        chunks.extend(users.is_empty().then_some(extent.chunk));
        users.push(index);
    }
    let mut taken = Vec::with_capacity(extents.len());
    for batch in reader::batches(&chunks) {
        let fetched = packs.fetch(batch)?;
        for &index in batch.iter().flat_map(|chunk| &users[chunk]) {
            let extent = &extents[index];
            taken.push((
                index,
                take(extent, fetched.get(&extent.chunk.id).ok_or_else(|| malformed(extent))?)?,
            ));
        }
    }
    taken.sort_unstable_by_key(|(index, _)| *index);
    Ok(taken.into_iter().map(|(_, taken)| taken).collect())
}

/// Returns the extent's part of `chunk`. A small part is copied, so that it does not keep the whole chunk in
/// memory.
pub(crate) fn bytes_in(extent: &Extent, chunk: &VerifiedChunk) -> Result<Bytes> {
    let within = extent.offset_in_chunk as usize..extent.offset_in_chunk as usize + extent.length as usize;
    let part = chunk.data.get(within).ok_or_else(|| malformed(extent))?;
    Ok(if part.len() < chunk.data.len() / 2 {
        Bytes::copy_from_slice(part)
    } else {
        chunk.data.slice_ref(part)
    })
}

fn malformed(extent: &Extent) -> Error {
    Error::new(ErrorKind::Damaged, format!("the extent at byte {} is malformed", extent.start))
}
