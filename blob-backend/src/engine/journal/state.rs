//! The catalog's own record of where it stands in the journal, and of the epoch that it is in.

use blobferry_dsi::Result;
use borsh::{BorshDeserialize, BorshSerialize};

use super::object::Position;
use crate::catalog::{Site, Space, Table, Txn, View};

/// The beginning of an epoch. The claim with the highest epoch owns the providers.
#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub(super) struct Claim {
    pub(super) position: Position,
    pub(super) site: Site,
    /// Whether all providers lay in the data folder, so that a copy of that folder shares none with the
    /// original.
    pub(super) is_self_contained: bool,
    /// The time within which its servers answer a call.
    pub(super) timeout_millis: u64,
}

const STATE: Table<String, JournalState> = Table::new(Space::Journal);

/// Where a catalog stands in the journal.
#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub(super) struct JournalState {
    /// The last segment that the catalog has written or replayed.
    pub(super) head: Position,
    /// The claim of the current epoch, or `None` until the first begins.
    pub(super) claim: Option<Claim>,
    /// The claim of the next epoch, which begins once the journal is replayed.
    pub(super) claiming: Option<Claim>,
}

impl JournalState {
    pub(super) fn load(view: &dyn View) -> Result<Self> {
        STATE.require(view, &"state".to_owned())
    }

    pub(super) fn save(&self, txn: &mut Txn) {
        STATE.put(txn, &"state".to_owned(), self);
    }

    pub(super) fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.claiming.iter().chain(&self.claim)
    }
}

/// Gives a catalog a journal that has no segment and no epoch yet.
pub(crate) fn create(txn: &mut Txn) {
    JournalState { head: Position::random(0, 0), claim: None, claiming: None }.save(txn);
}
