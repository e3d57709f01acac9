//! The pieces that a read is made of, which share memory with where they come from.

use std::ops::Range;
use std::sync::LazyLock;

use bytes::Bytes;

static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; 1 << 20].into());

pub(crate) fn zeros(length: u64) -> impl Iterator<Item = Bytes> {
    let most = ZEROS.len();
    (0..length).step_by(most).map(move |done| ZEROS.slice(..(length - done).min(most as u64) as usize))
}

/// A small part is copied, so that a piece keeps at most twice its length in memory.
pub(crate) fn part_of(chunk: &Bytes, part: Range<usize>) -> Bytes {
    if part.len() < chunk.len() / 2 { Bytes::copy_from_slice(&chunk[part]) } else { chunk.slice(part) }
}
