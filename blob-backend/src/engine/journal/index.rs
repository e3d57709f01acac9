//! Works out the shape of the journal from the names of its objects, without reading any.

use std::{collections::BTreeMap, sync::Arc};

use blobferry_dsi::Result;

use super::{
    listing::{self, ListedObject, Listing},
    object::{Kind, Name, Position},
};
use crate::{engine::providers::Member, provider::JournalFolder};

/// The segments and checkpoints on some providers, without those that a server wrote after a later epoch had
/// begun.
pub(super) struct JournalIndex {
    pub(super) segments: Listing,
    /// The checkpoints and their parts. Each is named after the segment that it follows.
    pub(super) checkpoints: Listing,
    /// The highest number of any object, including those that are left out.
    pub(super) highest_number: u64,
}

impl JournalIndex {
    pub(super) fn of(members: &[Arc<Member>]) -> Result<Self> {
        // In this order, the segments that a listed checkpoint needs are listed too.
        let mut checkpoints = listing::list(members, JournalFolder::Checkpoints)?;
        let mut segments = listing::list(members, JournalFolder::Segments)?;
        let numbers = segments.keys().chain(checkpoints.keys()).map(|name| name.position.number);
        let highest_number = numbers.max().unwrap_or(0);
        // For each epoch, the lowest number that it or a later one has written.
        let (mut branches, mut lowest) = (BTreeMap::new(), u64::MAX);
        for Name { position, .. } in segments.keys().rev() {
            lowest = lowest.min(position.number);
            branches.insert(position.epoch, lowest);
        }
        let stands = |Name { position, .. }: &Name, _: &mut ListedObject| {
            let mut later = branches.range(position.epoch.saturating_add(1)..);
            later.next().is_none_or(|(_, first)| position.number < *first)
        };
        segments.retain(stands);
        checkpoints.retain(stands);
        Ok(Self { segments, checkpoints, highest_number })
    }

    /// The checkpoints that were finished, the newest first.
    pub(super) fn finished(&self) -> impl Iterator<Item = (&Name, &ListedObject)> {
        self.checkpoints.iter().rev().filter(|(name, _)| name.kind == Kind::Checkpoint)
    }

    /// Nothing before this is needed: it is where the older of the two newest checkpoints starts.
    pub(super) fn floor(&self) -> Option<Position> {
        self.finished().nth(1).map(|(name, _)| name.position)
    }

    /// Returns the epoch and the number of the last segment or checkpoint.
    pub(super) fn end(&self) -> Option<(u32, u64)> {
        let names =
            self.segments.keys().next_back().into_iter().chain(self.finished().next().map(|(name, _)| name));
        names.map(|name| name.position.order()).max()
    }

    /// Whether the journal has anything that does not lead up to `head`.
    pub(super) fn goes_beyond(&self, head: Position) -> bool {
        self.end() > Some(head.order())
            || self.segments.keys().next_back().is_some_and(|last| {
                last.position.order() == head.order()
                    && !self.segments.contains_key(&head.name(Kind::Segment))
            })
    }

    /// The segments after `position`, in order.
    pub(super) fn after(&self, position: Position) -> impl Iterator<Item = (&Name, &ListedObject)> {
        let last_of_its_number = Position { id: [u8::MAX; 16], ..position }.name(Kind::Checkpoint);
        self.segments.range(last_of_its_number..)
    }

    /// The objects of one checkpoint.
    pub(super) fn objects_of(&self, checkpoint: Position) -> impl Iterator<Item = (&Name, &ListedObject)> {
        self.checkpoints.range(checkpoint.name(Kind::Part(0))..=checkpoint.name(Kind::Checkpoint))
    }

    /// Whether there is a checkpoint, and every segment from there to `head`.
    pub(super) fn leads_to(&self, head: Position) -> bool {
        self.finished().next().is_some_and(|(checkpoint, _)| {
            let mut last = checkpoint.position;
            for (Name { position, .. }, _) in self.after(last) {
                if position.number != last.number.saturating_add(1) || last.order() >= head.order() {
                    break;
                }
                last = *position;
            }
            last.order() >= head.order()
        })
    }
}
