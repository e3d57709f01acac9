//! What the attempts at one change have learned about the room that it lacks under a quota.

use parking_lot::Mutex;

use crate::engine::blobs::BlobId;

/// The state that the retries of one change share.
#[derive(Default)]
pub(super) struct Shortfall(pub(super) Mutex<Findings>);

#[derive(Default)]
pub(super) struct Findings {
    /// What the last try lacked, and could not purge itself.
    pub(super) deficit: Option<Deficit>,
    /// The bytes that deleted files are known to free, and whether all of them were counted.
    pub(super) counted: (u64, bool),
}

#[derive(Clone)]
pub(super) struct Deficit {
    pub(super) account: String,
    pub(super) bytes: u64,
    pub(super) demand: Demand,
}

/// What a change needs from an account's quota, beside the charges that it has made already.
#[derive(Clone, Copy, Default)]
pub(super) struct Demand {
    /// Bytes that are charged after the change.
    pub(super) incoming: u64,
    /// The file that it writes. If that is deleted it comes back, and so frees nothing.
    pub(super) written: Option<BlobId>,
}

impl Demand {
    pub(super) fn to_write(blob: BlobId) -> Self {
        Self { incoming: 0, written: Some(blob) }
    }

    pub(super) fn to_receive(bytes: u64) -> Self {
        Self { incoming: bytes, written: None }
    }
}
