//! Reading whole tables in steps, each of which may have a snapshot of its own.

use blobferry_dsi::Result;

use super::{space::Space, table::next_batch, txn::Changes, view::View};

/// A step ends with the page that reaches this.
const STEP_BYTES: usize = 256 << 10;

pub(crate) struct TableCopy {
    /// Those that are left; the last is being read.
    spaces: Vec<Space>,
    start: Vec<u8>,
}

impl TableCopy {
    pub(crate) fn of(is_wanted: impl Fn(Space) -> bool) -> Self {
        Self {
            spaces: Space::ALL.iter().rev().copied().filter(|space| is_wanted(*space)).collect(),
            start: Vec::new(),
        }
    }

    /// The next rows, as puts. `None` after the last.
    pub(crate) fn next(&mut self, view: &dyn View) -> Result<Option<Changes>> {
        let (mut step, mut bytes) = (Changes::new(), 0);
        while let Some(&space) = self.spaces.last().filter(|_| bytes < STEP_BYTES) {
            let Some(rows) = next_batch(view, space, space.page_rows(), &mut self.start)? else {
                self.spaces.pop();
                self.start.clear();
                continue;
            };
            bytes += rows.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
            step.entry(space).or_default().extend(rows.into_iter().map(|(key, value)| (key, Some(value))));
        }
        Ok(Some(step).filter(|step| !step.is_empty()))
    }
}
