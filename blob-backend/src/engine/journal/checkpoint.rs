//! Checkpoints: copies of the whole catalog, after which older segments can go.
//!
//! The copy is made a page at a time while commits go on. Replaying the segments that span it makes
//! it one state, so it counts only once those are written.

use std::{sync::Arc, time::Duration};

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    copies::{JournalCopies, remove_where, unless_damaged},
    index::JournalIndex,
    object::{Kind, Name, Position},
    ownership::Ownership,
    ship::Shipper,
    state::JournalState,
};
use crate::{
    catalog::{Batch, Catalog, Changes, Durability, Order, Space, View, key_after, next_batch, outbox},
    config::Config,
    encoding::{Timestamp, to_bytes},
    engine::{providers::Member, repository::advice::recovery_advice},
    provider::JournalFolder,
};

const PART_BYTES: usize = 4 << 20;
const MAX_AGE: Duration = Duration::from_hours(7 * 24);
/// When segments are compared with the size of a checkpoint, each counts as at least one disk block.
const MIN_SEGMENT_BYTES: u64 = 4096;

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Manifest {
    /// The head before the copy began, and the head after all that it saw was shipped.
    pub(super) start: Position,
    pub(super) end: Position,
    pub(super) parts: u32,
    /// When the copy began, and the number of the last batch in `start`.
    pub(super) time: Timestamp,
    pub(super) last_batch: u64,
    /// The rows that failed their checksum in the catalog.
    damaged_rows: u64,
}

/// Decides when a checkpoint is due, and writes it.
pub(super) struct Checkpointer {
    config: Arc<Config>,
    catalog: Catalog,
    copies: Arc<JournalCopies>,
    shipper: Arc<Shipper>,
    ownership: Arc<Ownership>,
}

impl Checkpointer {
    pub(super) fn new(
        config: &Arc<Config>,
        catalog: &Catalog,
        copies: &Arc<JournalCopies>,
        shipper: &Arc<Shipper>,
        ownership: &Arc<Ownership>,
    ) -> Self {
        Self {
            config: config.clone(),
            catalog: catalog.clone(),
            copies: copies.clone(),
            shipper: shipper.clone(),
            ownership: ownership.clone(),
        }
    }

    /// Whether a checkpoint and an unbroken run of segments lead to the catalog's head, going by their names
    /// only.
    pub(super) fn has_usable_checkpoint(&self) -> Result<bool> {
        let head = self.catalog.read_blocking(JournalState::load)?.head;
        Ok(JournalIndex::of(&self.copies.members()?)?.leads_to(head))
    }

    /// A checkpoint is due if none is usable, if the segments since the last are larger than it, or if there
    /// are such segments and it is a week old.
    pub(super) fn is_checkpoint_due(&self) -> Result<bool> {
        let head = self.catalog.read_blocking(JournalState::load)?.head;
        let index = JournalIndex::of(&self.copies.members()?)?;
        let Some((&name, listed)) = index.finished().next().filter(|_| index.leads_to(head)) else {
            return Ok(true);
        };
        let size: u64 = index.objects_of(name.position).map(|(_, listed)| listed.size).sum();
        let since: u64 =
            index.after(name.position).map(|(_, listed)| listed.size.max(MIN_SEGMENT_BYTES)).sum();
        if since == 0 || since > size.max(self.config.checkpoint_from) {
            return Ok(since > 0);
        }
        let (manifest, now) =
            (unless_damaged(self.copies.get::<Manifest>(name, &listed.holders))?, self.catalog.now()?);
        Ok(manifest.is_none_or(|(manifest, _)| now.since(manifest.time) >= MAX_AGE))
    }

    /// Writes a checkpoint, and removes what the two newest do not need.
    pub(super) fn checkpoint(&self) -> Result<()> {
        self.shipper.ship()?;
        let (state, time, last_batch) = self
            .catalog
            .read_blocking(|view| Ok((JournalState::load(view)?, view.now(), outbox::last_shipped(view)?)))?;
        let (position, mut parts) = (Position::random(state.head.epoch, state.head.number), 0);
        let mut write = || {
            let (holders, damaged_rows) = self.copy_tables(position, &mut parts)?;
            self.check_damage(damaged_rows)?;
            self.ownership.ship_as_owner(state.claim.as_ref().map(|claim| claim.site.instance.clone()))?;
            let JournalState { head: end, claim, .. } = self.catalog.read_blocking(JournalState::load)?;
            if claim != state.claim {
                return Err(Error::new(ErrorKind::Unavailable, "a new epoch began during the checkpoint"));
            }
            let manifest = Manifest { start: state.head, end, parts, time, last_batch, damaged_rows };
            self.copies.put_on(&holders, position.name(Kind::Checkpoint), &to_bytes(&manifest))
        };
        if let Err(error) = write() {
            let parts = (0..=parts).map(Kind::Part);
            self.copies.discard(
                &[Kind::Checkpoint]
                    .into_iter()
                    .chain(parts)
                    .map(|kind| position.name(kind))
                    .collect::<Vec<_>>(),
            );
            return Err(error);
        }
        for member in self.ownership.check_ownership()? {
            prune(&member)
                .unwrap_or_else(|error| tracing::warn!(%error, "old parts of the journal are left in place"));
        }
        Ok(())
    }

    /// Fails if the catalog has newly damaged rows, because a checkpoint would push their good copies out of
    /// the journal.
    fn check_damage(&self, damaged_rows: u64) -> Result<()> {
        if damaged_rows == 0 || !self.has_usable_checkpoint()? {
            return Ok(());
        }
        let index = JournalIndex::of(&self.copies.members()?)?;
        let last =
            index.finished().next().map(|(&name, listed)| self.copies.get::<Manifest>(name, &listed.holders));
        if unless_damaged(last.transpose())?
            .flatten()
            .is_none_or(|(last, _)| last.damaged_rows >= damaged_rows)
        {
            return Ok(());
        }
        let why = format!(
            "records of the catalog are damaged, so no checkpoint is written. To get them back from the journal, \
             stop all servers, {}",
            recovery_advice(&self.config)
        );
        Err(Error::new(ErrorKind::Damaged, why))
    }

    /// Writes the tables in parts, and counts those in `parts`. Returns the providers that have stored all
    /// parts, and the number of damaged rows.
    fn copy_tables(&self, position: Position, parts: &mut u32) -> Result<(Vec<Arc<Member>>, u64)> {
        let (mut holders, mut damaged_rows) = (self.copies.members()?, 0);
        let mut write_part = |rows: Changes| {
            if let Some(batch) = Batch::of(&rows, self.catalog.now()?)? {
                holders =
                    self.copies.put_on(&holders, position.name(Kind::Part(*parts)), &to_bytes(&batch))?;
                *parts += 1;
            }
            Ok::<_, Error>(())
        };
        let (mut part, mut bytes) = (Changes::new(), 0);
        for &space in Space::ALL.iter().filter(|space| space.is_journalled()) {
            let mut start = Vec::new();
            // Checking in a snapshot first saves a synced transaction at the end of each table.
            while self.catalog.read_blocking(|view| next_batch(view, space, 1, &mut start.clone()))?.is_some()
            {
                // The read is a synced transaction, so that it shows no commit which the database could still
                // undo. Others may change the rows meanwhile, since the segments have those changes.
                let from = start.clone();
                let read = self.catalog.write(Durability::Synced, move |txn| {
                    txn.peek(space, &from, None, Order::Ascending, space.page_rows())
                });
                let rows = read.wait()?;
                start = key_after(&rows).unwrap_or(start);
                damaged_rows +=
                    rows.iter().filter(|(key, value)| space.verify(key, value).is_err()).count() as u64;
                bytes += rows.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
                part.entry(space)
                    .or_default()
                    .extend(rows.into_iter().map(|(key, value)| (key, Some(value))));
                if bytes >= PART_BYTES {
                    write_part(std::mem::take(&mut part))?;
                    bytes = 0;
                }
            }
        }
        write_part(part).map(|()| (holders, damaged_rows))
    }
}

/// Removes old checkpoints and segments from one provider. It goes by that provider's own listing, so that
/// each keeps two checkpoints even if it missed the last.
fn prune(member: &Arc<Member>) -> Result<()> {
    let Some(floor) = JournalIndex::of(std::slice::from_ref(member))?.floor() else { return Ok(()) };
    remove_where(member, JournalFolder::Checkpoints, |Name { position, .. }| position < floor)?;
    remove_where(member, JournalFolder::Segments, |Name { position, .. }| position.order() <= floor.order())
}
