//! Tracks the uploads that have a handle on this server, so that no collector discards them.

use std::{collections::HashMap, sync::Arc, time::Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::record::UploadClaim;
use crate::random::random_bytes;

/// The upload handles on this server.
pub(crate) struct ActiveUploads {
    /// By a random number for each handle: its claim, and the time of its last write.
    handles: Mutex<HashMap<[u8; 8], (UploadClaim, Instant)>>,
    garbage: Arc<Notify>,
}

impl ActiveUploads {
    pub(crate) fn new(garbage: &Arc<Notify>) -> Self {
        Self { handles: Mutex::default(), garbage: garbage.clone() }
    }

    /// Returns each handle's claim, and the milliseconds since its last write.
    pub(crate) fn idle_times(&self) -> Vec<(UploadClaim, u64)> {
        self.handles
            .lock()
            .values()
            .map(|(claim, time)| (*claim, time.elapsed().as_millis() as u64))
            .collect()
    }
}

/// An entry in [`ActiveUploads`]. It is made before the upload's record, so that no collector sees the record
/// without it.
pub(super) struct ActiveEntry {
    active: Arc<ActiveUploads>,
    handle: [u8; 8],
    claim: UploadClaim,
}

impl ActiveEntry {
    pub(super) fn new(active: Arc<ActiveUploads>, claim: UploadClaim) -> Self {
        let active_entry = Self { active, handle: random_bytes(), claim };
        active_entry.touch();
        active_entry
    }

    pub(super) fn touch(&self) {
        self.active.handles.lock().insert(self.handle, (self.claim, Instant::now()));
    }

    /// Removes the entry, and returns whether it was still there.
    pub(super) fn end(&self) -> bool {
        self.active.handles.lock().remove(&self.handle).is_some()
    }
}

impl Drop for ActiveEntry {
    fn drop(&mut self) {
        if self.end() {
            self.active.garbage.notify_one();
        }
    }
}
