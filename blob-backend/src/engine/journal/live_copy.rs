//! Copies one consistent state of the catalog without a long snapshot. PostgreSQL keeps every old row for as
//! long as a snapshot may need it, and that slows each commit.
//!
//! The tables are read a few pages at a time while commits go on. Those commits are read too, from the
//! segments and from the outbox. Whichever of the two gave a row last has its final value.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use blobferry_dsi::{Error, ErrorKind, Result};

use super::{
    index::JournalIndex,
    listing::ListedObject,
    object::{Name, Position},
    replay::merge,
    ship::{Segment, Shipper},
    state::{Claim, JournalState},
};
use crate::{
    catalog::{Batch, Changes, Durability, Space, TableCopy, View, outbox},
    encoding::Timestamp,
};

/// Checkpoints remove old segments, so a long copy takes them as it goes.
const FOLLOW_INTERVAL: Duration = Duration::from_secs(10);
const OUTBOX_PAGE: usize = 64;

/// A commit's number and time. The number of a commit that a crash has undone may be given out again.
type CommitId = (u64, Timestamp);

/// A copy under way. Between two calls of [`Self::next`] it holds nothing of the database.
pub(crate) struct LiveCopy {
    claim: Option<Claim>,
    /// This is `None` once all tables are read.
    tables: Option<TableCopy>,
    /// `position` is the last segment that was read, and `target` the last that must be.
    position: Position,
    target: Position,
    listed: VecDeque<(Name, ListedObject)>,
    last_followed: Instant,
    /// The commits after `target` that complete the copy.
    last_commits: VecDeque<CommitId>,
    /// The commits from before the copy began. The pages include them already, and applying them again would
    /// hide damaged rows.
    earlier: BTreeSet<CommitId>,
    /// The newest commit that each page showed. If one never turns up in the journal, a crash has undone it.
    awaited: BTreeSet<CommitId>,
    time: Timestamp,
}

impl LiveCopy {
    pub(crate) fn begin(shipper: &Shipper) -> Result<Self> {
        shipper.catalog.read_blocking(|view| {
            let JournalState { head, claim, .. } = JournalState::load(view)?;
            Ok(Self {
                claim,
                tables: Some(TableCopy::of(Space::is_journalled)),
                position: head,
                target: head,
                listed: VecDeque::new(),
                last_followed: Instant::now(),
                last_commits: VecDeque::new(),
                earlier: waiting_commits(view)?.into_iter().collect(),
                awaited: BTreeSet::new(),
                time: view.now(),
            })
        })
    }

    /// Returns the next puts and deletes. `None` means that all so far, applied in order, give one state of
    /// the catalog.
    pub(crate) fn next(&mut self, shipper: &Shipper) -> Result<Option<Changes>> {
        if self.position != self.target {
            self.next_segment(shipper).map(Some)
        } else if self.tables.is_some() {
            self.next_pages(shipper).map(Some)
        } else if !self.last_commits.is_empty() {
            self.next_of_outbox(shipper).map(Some)
        } else {
            // Only a transaction is sure to run on the database that was admitted.
            let state = shipper.catalog.write(Durability::Deferred, |txn| JournalState::load(txn)).wait()?;
            let is_whole = state.claim == self.claim && self.awaited.is_empty();
            is_whole.then_some(None).ok_or_else(|| interrupted("its database has restarted or failed over"))
        }
    }

    /// Returns the time of the copied state. It is final once `next` has returned `None`.
    pub(crate) fn time(&self) -> Timestamp {
        self.time
    }

    fn next_pages(&mut self, shipper: &Shipper) -> Result<Changes> {
        shipper.catalog.read_blocking(|view| {
            let rows = self.tables.as_mut().map(|tables| tables.next(view)).transpose()?.flatten();
            if shipper.catalog.is_shared() {
                // Commits end out of order here, so a crash could undo one that the pages show and keep the
                // newest. This makes them all durable; after a crash, the snapshot's next read fails.
                shipper.catalog.write(Durability::Synced, |_| Ok(())).wait()?;
            }
            if rows.is_none() {
                (self.tables, self.last_commits, self.time) =
                    (None, waiting_commits(view)?.into(), view.now());
            } else if let Some((number, batch)) = outbox::last(view)? {
                self.awaited.insert((number, batch.time()?));
            }
            if rows.is_none() || self.last_followed.elapsed() >= FOLLOW_INTERVAL {
                (self.target, self.last_followed) = (JournalState::load(view)?.head, Instant::now());
            }
            Ok(rows.unwrap_or_default())
        })
    }

    fn next_segment(&mut self, shipper: &Shipper) -> Result<Changes> {
        if self.listed.is_empty() {
            let index = JournalIndex::of(&shipper.copies.members()?)?;
            let due = index
                .after(self.position)
                .take_while(|(name, _)| name.position.order() <= self.target.order());
            self.listed = due.map(|(name, listed)| (*name, listed.clone())).collect();
        }
        let gap = || interrupted("the journal no longer has the commits that were made meanwhile");
        let (name, listed) = self.listed.pop_front().ok_or_else(gap)?;
        let (segment, _): (Segment, _) = shipper.copies.get(name, &listed.holders)?;
        if segment.parent != self.position {
            return Err(gap());
        }
        self.position = name.position;
        self.take(&segment.batches)
    }

    fn next_of_outbox(&mut self, shipper: &Shipper) -> Result<Changes> {
        let wanted: Vec<_> = self.last_commits.drain(..OUTBOX_PAGE.min(self.last_commits.len())).collect();
        let numbers: Vec<_> = wanted.iter().map(|(number, _)| *number).collect();
        let found = shipper.catalog.read_blocking(|view| outbox::get_many(view, &numbers))?;
        let batches = wanted.into_iter().zip(found).map(|((number, time), batch)| {
            batch.filter(|batch| batch.time().is_ok_and(|own| own == time)).map(|batch| (number, batch))
        });
        if let Some(batches) = batches.collect::<Option<Vec<_>>>() {
            return self.take(&batches);
        }
        // Some of the commits have left the outbox meanwhile. Ship the rest, and end the copy with a segment
        // instead.
        shipper.ship()?;
        self.last_commits.clear();
        (self.target, self.time) =
            shipper.catalog.read_blocking(|view| Ok((JournalState::load(view)?.head, view.now())))?;
        Ok(Changes::new())
    }

    fn take(&mut self, batches: &[(u64, Batch)]) -> Result<Changes> {
        let mut new = Vec::new();
        for (number, batch) in batches {
            let id = (*number, batch.time()?);
            self.awaited.remove(&id);
            new.extend((!self.earlier.contains(&id)).then_some(batch));
        }
        merge(new)
    }
}

fn waiting_commits(view: &dyn View) -> Result<Vec<CommitId>> {
    let mut commits = Vec::new();
    outbox::for_each_page(view, 0, |page| {
        for (number, batch) in page {
            commits.push((*number, batch.time()?));
        }
        Ok(true)
    })?;
    Ok(commits)
}

fn interrupted(cause: &str) -> Error {
    Error::new(ErrorKind::Unavailable, format!("the catalog was not copied, because {cause}; try again"))
}
