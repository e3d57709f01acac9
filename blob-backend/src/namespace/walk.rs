//! Walks a folder tree a page at a time. No transaction does a whole walk, since all other writers would
//! wait.

use blobferry_dsi::Result;

use super::entry::{self, FolderId, Occupant, Target};
use crate::catalog::View;

/// The most entries in one page, and so in one transaction that acts on a page.
pub(super) const PAGE: usize = 256;

/// The position of a walk. Each page may be read in another snapshot, so an entry that moves meanwhile may be
/// met twice, or not at all. Each folder carries a context `C` for the caller.
pub(super) struct Walk<C = ()>(Vec<(FolderId, Option<String>, C)>);

/// Entries of one folder, deleted ones included.
pub(super) struct Page<C = ()> {
    pub(super) folder: FolderId,
    pub(super) context: C,
    pub(super) occupants: Vec<Occupant>,
}

impl<C> Page<C> {
    pub(super) fn targets(&self) -> Vec<Target> {
        self.occupants.iter().map(|occupant| occupant.entry.target).collect()
    }
}

impl<C: Clone> Walk<C> {
    pub(super) fn below(top: FolderId, context: C) -> Self {
        Self(vec![(top, None, context)])
    }

    /// Adds `folder` to those that the walk will visit.
    pub(super) fn enter(&mut self, folder: FolderId, context: C) {
        self.0.push((folder, None, context));
    }

    /// The next page; the caller chooses which of its folders to enter.
    pub(super) fn next(&mut self, view: &dyn View) -> Result<Option<Page<C>>> {
        let Some((folder, after, context)) = self.0.pop() else { return Ok(None) };
        let occupants = entry::occupants(view, folder, after, PAGE)?;
        self.0.extend(occupants.get(PAGE - 1).map(|last| (folder, Some(last.name.clone()), context.clone())));
        Ok(Some(Page { folder, context, occupants }))
    }
}

impl Walk {
    /// Like `next`, and enters every folder.
    pub(super) fn next_of_all(&mut self, view: &dyn View) -> Result<Option<Page>> {
        let page = self.next(view)?;
        let occupants = page.iter().flat_map(|page| &page.occupants);
        occupants.filter_map(|occupant| occupant.entry.folder()).for_each(|folder| self.enter(folder, ()));
        Ok(page)
    }
}
