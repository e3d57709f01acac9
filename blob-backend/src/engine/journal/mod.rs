//! The journal: the catalog's commits, kept on every provider, so that the providers alone can
//! rebuild the repository.
//!
//! Commits go from the catalog's outbox into a chain of segments, and checkpoints let old segments
//! go. Claims say which database owns the providers. Everything here blocks.

mod admission;
mod checkpoint;
mod copies;
mod index;
mod live_copy;
mod object;
mod ownership;
mod repair;
pub(crate) mod replay;
mod scratch;
mod ship;

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Instant,
};

use blobferry_dsi::Result;
use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::Mutex;

use self::{object::Position, ownership::Claim};
use crate::{
    catalog::{Catalog, Space, Table, Txn, View},
    config::Config,
};

pub(crate) use admission::Start;
pub(crate) use copies::Copies;
pub(crate) use live_copy::LiveCopy;
pub(crate) use replay::Reach;

const STATE: Table<String, State> = Table::new(Space::Journal);

/// Where a catalog stands in the journal.
#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
struct State {
    /// The last segment that the catalog has written or replayed.
    head: Position,
    /// `None` until its first epoch begins.
    claim: Option<Claim>,
    /// The next epoch, which begins once the journal is replayed.
    claiming: Option<Claim>,
}

impl State {
    fn load(view: &dyn View) -> Result<Self> {
        STATE.require(view, &"state".to_owned())
    }

    fn save(&self, txn: &mut Txn) {
        STATE.put(txn, &"state".to_owned(), self);
    }

    fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.claiming.iter().chain(&self.claim)
    }
}

/// Gives a catalog a journal that has no segment and no epoch yet.
pub(super) fn create(txn: &mut Txn) {
    State { head: Position::random(0, 0), claim: None, claiming: None }.save(txn);
}

/// One server's hold on the journal.
pub(crate) struct Journal {
    config: Arc<Config>,
    catalog: Catalog,
    copies: Copies,
    /// The epoch that this server was last admitted to.
    epoch: Mutex<Option<Claim>>,
    /// Held while segments are written.
    shipped: Mutex<Shipped>,
    /// Whether the outbox has outgrown its limit.
    is_backlogged: AtomicBool,
    checkpointing: Mutex<()>,
}

/// What this server has shipped.
struct Shipped {
    /// The epoch and the number of its last segment.
    last: (u32, u64),
    /// When it last found the outbox empty or emptied it, and the catalog's `journalled_bytes` then.
    time: Instant,
    bytes: u64,
}

impl Journal {
    pub(super) fn new(config: Arc<Config>, catalog: Catalog, copies: Copies) -> Self {
        Self {
            config,
            catalog,
            copies,
            epoch: Mutex::default(),
            shipped: Mutex::new(Shipped { last: (0, 0), time: Instant::now(), bytes: 0 }),
            is_backlogged: false.into(),
            checkpointing: Mutex::default(),
        }
    }

    pub(crate) fn copies(&self) -> &Copies {
        &self.copies
    }

    /// Sees to it that each provider in reach can rebuild the catalog as it is now.
    pub(super) fn make_whole(&self) -> Result<()> {
        self.bring_up_to_date(|| Ok(!self.has_base()?))
    }

    /// Like `make_whole`, and also writes a checkpoint that is due.
    pub(super) fn maintain(&self) -> Result<()> {
        self.bring_up_to_date(|| self.is_checkpoint_due())
    }

    /// Like `make_whole`, after reading all that a recovery would read.
    pub(super) fn scrub(&self) -> Result<()> {
        self.bring_up_to_date(|| Ok(!self.verify()? || !self.has_base()?))
    }

    fn bring_up_to_date(&self, needs_checkpoint: impl FnOnce() -> Result<bool>) -> Result<()> {
        let _one_at_a_time = self.checkpointing.lock();
        self.ship()?;
        // One provider that takes nothing must not keep the others from their checkpoint.
        let repaired = self.repair();
        if needs_checkpoint()? {
            self.checkpoint()?;
        }
        repaired
    }

    /// The instance of the database that this server was last admitted on.
    pub(super) fn instance(&self) -> Option<String> {
        self.epoch.lock().as_ref().map(|claim| claim.site.instance.clone())
    }

    /// `None` before this server has been admitted to one.
    pub(super) fn epoch(&self) -> Option<u32> {
        self.epoch.lock().as_ref().map(|claim| claim.position.epoch)
    }
}
