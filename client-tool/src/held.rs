use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;

use crate::{Error, ErrorKind, Result};

/// The bytes of a copy that its destination has. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Held {
    ranges: Arc<Mutex<RangeSet<u64>>>,
    /// Stands for their source, so that a server resumes no upload of another.
    pub(crate) tag: Option<u64>,
}

impl Held {
    /// Further separate ranges are forgotten, and so sent again.
    pub(crate) const MAX_RANGES: usize = 16_384;

    pub(crate) fn extend(&self, ranges: impl IntoIterator<Item = Range<u64>>) {
        let mut held = self.ranges.lock();
        for range in ranges.into_iter().filter(|range| !range.is_empty()) {
            held.insert(range.clone());
            if held.len() > Self::MAX_RANGES {
                held.remove(range);
            }
        }
    }

    pub(crate) fn ranges(&self) -> Vec<Range<u64>> {
        self.ranges.lock().iter().cloned().collect()
    }

    /// What is missing of the first `length` bytes.
    pub(crate) fn gaps(&self, length: u64) -> Vec<Range<u64>> {
        self.ranges.lock().gaps(&(0..length)).collect()
    }

    pub(crate) fn total(&self) -> u64 {
        self.ranges.lock().iter().map(|range| range.end - range.start).sum()
    }

    pub(crate) fn require_all(&self, length: u64) -> Result<()> {
        if self.gaps(length).is_empty() { Ok(()) } else { Err(short(self.total(), length)) }
    }
}

pub(crate) fn short(received: u64, length: u64) -> Error {
    Error::new(ErrorKind::Incomplete, format!("the server sent {received} of {length} bytes"))
}

pub(crate) fn excess(length: u64) -> Error {
    Error::new(
        ErrorKind::Incomplete,
        format!("the server sent more than the {length} bytes that it announced"),
    )
}
