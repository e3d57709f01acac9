//! The listing of one folder, and how to take a sorted page out of an unsorted one.

use std::collections::BTreeMap;

use futures::{TryStreamExt, stream::BoxStream};

use crate::{DirEntry, Result};

/// The entries of a folder, without `.` and `..`, fetched as they are consumed.
pub type Listing = BoxStream<'static, Result<DirEntry>>;

/// Reads all of `listing`, and keeps the first `limit` entries whose names sort after `after`.
pub async fn first_entries_after(mut listing: Listing, after: &str, limit: usize) -> Result<Vec<DirEntry>> {
    let mut page = SortedPage::new(after, limit);
    while let Some(entry) = listing.try_next().await? {
        page.offer(entry.name, entry.metadata);
    }
    Ok(page.into_sorted().map(|(name, metadata)| DirEntry::new(name, metadata)).collect())
}

/// Of the names that it is offered in any order, keeps the lowest `limit` that sort after `after`.
pub(crate) struct SortedPage<'a, T> {
    after: &'a str,
    limit: usize,
    kept: BTreeMap<String, T>,
}

impl<'a, T> SortedPage<'a, T> {
    pub(crate) fn new(after: &'a str, limit: usize) -> Self {
        Self { after, limit, kept: BTreeMap::new() }
    }

    pub(crate) fn offer(&mut self, name: String, value: T) {
        if name.as_str() > self.after {
            self.kept.insert(name, value);
            if self.kept.len() > self.limit {
                self.kept.pop_last();
            }
        }
    }

    pub(crate) fn into_sorted(self) -> impl Iterator<Item = (String, T)> {
        self.kept.into_iter()
    }
}
