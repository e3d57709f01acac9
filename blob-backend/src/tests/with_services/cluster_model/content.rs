//! File contents that are short to write down, and can be recognised in what a server returns.

use bytes::Bytes;

use crate::tests::fixture::noise;

pub(super) const CHUNK_SIZE: usize = 4096;

/// The numbers of a file's pieces. An even number stands for a whole chunk, and an odd one for a few bytes.
pub(super) type Content = Vec<u64>;

/// A chunk that no round before this one has stored. Both users store it, so that two commits can meet in the
/// chunk index and nowhere else.
pub(super) fn new_chunk(round: u64) -> u64 {
    2 * (500 + round)
}

/// A piece begins with its number.
fn piece(number: u64) -> Vec<u8> {
    let length = if number.is_multiple_of(2) { CHUNK_SIZE } else { 100 };
    [&number.to_le_bytes()[..], &noise(number, length - 8)].concat()
}

pub(super) fn encode(content: &[u64]) -> Bytes {
    content.iter().map(|&number| piece(number)).collect::<Vec<_>>().concat().into()
}

/// Panics unless `bytes` are whole, undamaged pieces.
pub(super) fn decode(mut bytes: &[u8]) -> Content {
    let mut content = Content::new();
    while !bytes.is_empty() {
        let number = u64::from_le_bytes(*bytes.first_chunk().expect("a piece is cut short"));
        let rest = bytes.strip_prefix(&piece(number)[..]);
        bytes = rest.unwrap_or_else(|| panic!("bytes that nobody wrote follow the pieces {content:?}"));
        content.push(number);
    }
    content
}
