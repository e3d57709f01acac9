//! Ships commits: moves them from the catalog's outbox to the providers.
//!
//! Each commit adds its changes to the *outbox* table, as one numbered *batch*. Shipping writes batches to the
//! providers as *segments*, each of which names its parent. The *head* is the last segment of that chain.

#[cfg(test)]
mod tests;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use blobferry_dsi::{Conflict, Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::Mutex;

use super::{
    copies::JournalCopies,
    object::{Kind, Position, content_id},
    state::JournalState,
};
use crate::{
    catalog::{Batch, Catalog, Durability, Key, Order, Room, Space, Table, Txn, View, outbox},
    config::Config,
    encoding::to_bytes,
    errors::closed,
};

const SEALED: Table<String, SealedSegment> = Table::new(Space::Journal);

/// A segment ends with the batch that reaches either limit.
const SEGMENT_BYTES: usize = 4 << 20;
const SEGMENT_BATCHES: usize = 16_384;

#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) struct Segment {
    pub(super) parent: Position,
    pub(super) batches: Vec<(u64, Batch)>,
}

/// The fixed content of the next segment. This record is synced before the segment is written, so every
/// server writes the same bytes, and no segment holds a commit that the database could still undo.
#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
struct SealedSegment {
    epoch: u32,
    parent: Position,
    batches: Vec<u64>,
}

/// What this server has shipped.
struct Shipped {
    /// The epoch and the number of its last segment.
    last: (u32, u64),
    /// When it last began to ship, and how many bytes this server's commits had added to the outbox by then.
    time: Instant,
    bytes: u64,
}

/// Writes the commits in the catalog's outbox to the providers, as segments.
pub(crate) struct Shipper {
    config: Arc<Config>,
    pub(super) catalog: Catalog,
    pub(crate) copies: Arc<JournalCopies>,
    /// Held while segments are written.
    shipped: Mutex<Shipped>,
    /// Whether the outbox has outgrown its limit.
    is_backlogged: AtomicBool,
}

impl Shipper {
    pub(crate) fn new(config: &Arc<Config>, catalog: &Catalog, copies: &Arc<JournalCopies>) -> Self {
        Self {
            config: config.clone(),
            catalog: catalog.clone(),
            copies: copies.clone(),
            shipped: Mutex::new(Shipped { last: (0, 0), time: Instant::now(), bytes: 0 }),
            is_backlogged: false.into(),
        }
    }

    /// Ships if a commit may have waited for half the interval, or a segment's worth has gathered.
    pub(crate) fn ship_if_due(&self) -> Result<()> {
        let Shipped { time, bytes, .. } = *self.shipped.lock();
        let gathered = self.catalog.journalled_bytes() - bytes;
        let is_due = time.elapsed() >= self.config.journal_interval / 2 || gathered >= SEGMENT_BYTES as u64;
        // The outbox takes space too, so it leaves at once before it can have an upload refused.
        if is_due || gathered > 0 && self.catalog.store().room() != Room::Ample {
            self.ship()
        } else if self.copies.providers.logged_packs.is_sync_due() {
            self.sync_logged_packs()
        } else {
            Ok(())
        }
    }

    /// Makes the packs of all commits so far durable on their provider.
    pub(crate) fn sync_logged_packs(&self) -> Result<()> {
        let providers = &self.copies.providers;
        providers.logged_packs.sync(&self.catalog, &providers.members())
    }

    /// Returns once every commit so far is on the providers.
    pub(crate) fn ship(&self) -> Result<()> {
        let mut shipped = self.shipped.lock();
        (shipped.time, shipped.bytes) = (Instant::now(), self.catalog.journalled_bytes());
        let outcome = self.ship_up_to_newest(&mut shipped);
        let is_over = outcome.is_err() && self.catalog.read_blocking(|view| self.is_over_limit(view))?;
        self.is_backlogged.store(is_over, Ordering::Relaxed);
        outcome
    }

    /// Fails while the outbox is over its limit. Changes that take room call this first; deletions do not.
    pub(crate) fn check_backlog(&self) -> Result<()> {
        if !self.is_backlogged.load(Ordering::Relaxed) {
            return Ok(());
        }
        let why = "no provider takes the journal, and too much of it is waiting; see the server's log";
        Err(Error::new(ErrorKind::Unavailable, why))
    }

    fn ship_up_to_newest(&self, shipped: &mut Shipped) -> Result<()> {
        let Some(newest) = self.catalog.read_blocking(outbox::newest)? else {
            return self.sync_logged_packs();
        };
        loop {
            let (head, numbers) = self
                .catalog
                .read_blocking(|view| Ok((JournalState::load(view)?.head, next_numbers(view)?)))?;
            if numbers.first().is_none_or(|first| *first > newest) {
                return Ok(());
            }
            // The journal must not name a pack that only this catalog has for sure.
            self.sync_logged_packs()?;
            let seal = self.catalog.write(Durability::Synced, move |txn| seal(txn, head, &numbers));
            let Some(sealed) = seal.wait()? else { continue };
            let next = (sealed.epoch, sealed.parent.number + 1);
            if next < shipped.last {
                // An older copy has taken the database's place. Stop all use of it until it is admitted again.
                self.catalog.gate().require_check();
                return Err(Error::conflict(Conflict::LostRace, "the catalog has gone back in time"));
            }
            shipped.last = next;
            self.write_segment(sealed)?;
        }
    }

    fn write_segment(&self, sealed: SealedSegment) -> Result<()> {
        let batches = self.catalog.read_blocking(|view| {
            let is_next = SEALED.get(view, &"sealed".to_owned())?.as_ref() == Some(&sealed);
            is_next.then(|| outbox::get_many(view, &sealed.batches)).transpose()
        })?;
        // Another server has written it.
        let Some(batches) = batches else { return Ok(()) };
        let mut segment = Segment { parent: sealed.parent, batches: Vec::new() };
        for (&number, batch) in sealed.batches.iter().zip(batches) {
            // Reading the time also verifies the batch's checksum.
            match batch.filter(|batch| batch.time().is_ok()) {
                Some(batch) => segment.batches.push((number, batch)),
                None => return self.skip_damaged_batch(number),
            }
        }
        let content = to_bytes(&segment);
        let head =
            Position { epoch: sealed.epoch, number: sealed.parent.number + 1, id: content_id(&content) };
        self.copies.put_on(&self.copies.members()?, head.name(Kind::Segment), &content)?;
        let confirm = move |txn: &mut Txn| {
            if SEALED.get(txn, &"sealed".to_owned())?.as_ref() == Some(&sealed) {
                outbox::mark_shipped(txn, &sealed.batches);
                advance(txn, head)?;
            }
            Ok(())
        };
        self.catalog.write(Durability::Deferred, confirm).wait()
    }

    /// Drops a damaged batch and starts a new chain of segments. The tables still have the commit. It reaches the
    /// providers with the checkpoint that `JournalMaintenance` writes next, since a new chain has none yet.
    fn skip_damaged_batch(&self, number: u64) -> Result<()> {
        tracing::error!(
            number,
            "a batch in the catalog is damaged; the journal starts again from a checkpoint"
        );
        let skip = move |txn: &mut Txn| {
            let head = JournalState::load(txn)?.head;
            txn.set(Space::Outbox, number.to_bytes(), None);
            advance(txn, Position::root(head.epoch, head.number))
        };
        self.catalog.write(Durability::Synced, skip).wait()
    }

    fn is_over_limit(&self, view: &dyn View) -> Result<bool> {
        let mut bytes = 0;
        for_each_batch(view, |_, batch| {
            bytes += batch.size() as u64;
            bytes <= self.config.journal_backlog
        })?;
        Ok(bytes > self.config.journal_backlog)
    }

    /// The number of the catalog's last segment.
    pub(crate) fn head_number(&self) -> Result<u64> {
        Ok(self.catalog.read_blocking(JournalState::load)?.head.number)
    }
}

/// Moves the catalog's head, and drops the segment that was to follow the old one.
pub(super) fn advance(txn: &mut Txn, head: Position) -> Result<()> {
    JournalState { head, ..JournalState::load(txn)? }.save(txn);
    SEALED.remove(txn, &"sealed".to_owned());
    Ok(())
}

/// Whether a server may have written the segment after the head, and not recorded that yet.
pub(super) fn is_segment_pending(view: &dyn View) -> Result<bool> {
    Ok(SEALED.get(view, &"sealed".to_owned())?.is_some())
}

/// Fixes the content of the next segment: about the batches `numbers`, which were read from the outbox at `head`.
/// Returns `None` if the head has moved since, or batches are gone.
fn seal(txn: &mut Txn, head: Position, numbers: &[u64]) -> Result<Option<SealedSegment>> {
    if let Some(sealed) = SEALED.get(txn, &"sealed".to_owned())? {
        return Ok(Some(sealed));
    }
    let state = JournalState::load(txn)?;
    // A failure of the database may have undone any of those commits, and given their numbers to others. So the
    // batches are chosen again, in a state that this transaction makes durable.
    let waiting = outbox::peek(txn, Order::Ascending, numbers.len())?;
    if state.head != head || waiting.len() < numbers.len() {
        return Ok(None);
    }
    let mut bytes = 0;
    let fitting = waiting.iter().take_while(|(_, batch)| {
        let has_room = bytes < SEGMENT_BYTES;
        bytes += batch.size();
        has_room
    });
    let epoch = state.claim.ok_or_else(closed)?.position.epoch;
    let sealed = SealedSegment { epoch, parent: head, batches: fitting.map(|(number, _)| *number).collect() };
    SEALED.put(txn, &"sealed".to_owned(), &sealed);
    Ok(Some(sealed))
}

/// Chooses the batches for one segment. Batches may commit out of the order of their numbers, so there
/// can be gaps. That is safe: a commit that has read the changes of another has a higher number, and no snapshot
/// shows it without the other.
fn next_numbers(view: &dyn View) -> Result<Vec<u64>> {
    let (mut numbers, mut bytes) = (Vec::new(), 0);
    for_each_batch(view, |number, batch| {
        numbers.push(number);
        bytes += batch.size();
        bytes < SEGMENT_BYTES && numbers.len() < SEGMENT_BATCHES
    })?;
    Ok(numbers)
}

/// Visits the outbox in order, for as long as `visit` returns true.
fn for_each_batch(view: &dyn View, mut visit: impl FnMut(u64, &Batch) -> bool) -> Result<()> {
    outbox::for_each_page(view, 0, |page| Ok(page.iter().all(|(number, batch)| visit(*number, batch))))
}
