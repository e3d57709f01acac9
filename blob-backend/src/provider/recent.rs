//! Tells a read that is repeated from one that only passes by.

use std::collections::HashSet;

use super::pack_id::PackId;

pub(super) struct RecentReads {
    starts: HashSet<(PackId, u32)>,
    limit: usize,
}

impl RecentReads {
    /// It forgets all when it holds `limit`.
    pub(super) fn new(limit: usize) -> Self {
        Self { starts: HashSet::new(), limit }
    }

    /// Notes a read that starts at `offset`, and returns whether it is the first.
    pub(super) fn is_new(&mut self, pack: PackId, offset: u32) -> bool {
        if self.starts.len() >= self.limit {
            self.starts.clear();
        }
        self.starts.insert((pack, offset))
    }
}
