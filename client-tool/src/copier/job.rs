use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::file_state::FileState;
use super::spool;
use crate::local::Links;
use crate::pairs::Slice;
use crate::{Error, Place, Result};

/// One file to copy.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Job {
    #[serde(with = "spool::place")]
    pub(super) from: Place,
    #[serde(with = "spool::place")]
    pub(super) to: Place,
    pub(super) size: u64,
    pub(super) slice: Option<Slice>,
    /// The source's state from a listing, so that the first attempt need not ask the server again.
    pub(super) known: Option<FileState>,
    pub(super) links: Links,
    /// Whether the destination is standard output, a pipe or the like.
    pub(super) is_to_stream: bool,
}

impl Job {
    /// What to copy of a source of `size` bytes.
    pub(super) fn range_of(&self, size: u64) -> Result<Range<u64>> {
        let Slice { offset, length, .. } = self.slice.unwrap_or_default();
        match length.map_or(Some(size), |length| offset.checked_add(length)) {
            Some(end) if offset <= end && end <= size => Ok(offset..end),
            _ => Err(Error::invalid(format!("the range reaches beyond the end of the source, {size} bytes"))
                .about(&self.from)),
        }
    }

    /// Whether it is a range from a list. Several such may go into one file.
    pub(super) fn is_listed_range(&self) -> bool {
        self.slice.is_some_and(|slice| slice.keeps_offset)
    }
}
