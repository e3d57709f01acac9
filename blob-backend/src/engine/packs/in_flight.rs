//! Tracks the packs in flight: those that are being filled or written, or have chunks that are not indexed
//! yet.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
};

use blobferry_chunker::ChunkId;
use blobferry_dsi::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::{
    chunk::{ChunkRef, Location},
    registry::WrittenPack,
};
use crate::provider::PackId;

/// A chunk in a pack in flight. The collector leaves the pack alone while this is held.
#[derive(Clone)]
pub(crate) struct NewChunk {
    pub(crate) id: ChunkId,
    /// The length before compression.
    pub(crate) length: u32,
    pub(crate) location: Location,
    pub(super) in_flight_pack: Arc<InFlightPack>,
}

impl NewChunk {
    /// Why the pack could not be written, if that is known already.
    pub(crate) fn failure(&self) -> Option<&Error> {
        self.in_flight_pack.outcome.get()?.as_ref().err()
    }

    /// Tells how the pack was written. Fails until the pack is durable.
    pub(crate) fn written(&self) -> Result<&WrittenPack> {
        let not_yet = || {
            Error::new(
                blobferry_dsi::ErrorKind::Unavailable,
                format!("pack {} is not written", self.location.pack),
            )
        };
        self.in_flight_pack.outcome.get().ok_or_else(not_yet)?.as_ref().map_err(Clone::clone)
    }
}

/// The packs of one server that may still gain indexed chunks. A pack that has left this set never returns to
/// it.
#[derive(Clone, borsh::BorshSerialize, borsh::BorshDeserialize)]
pub(crate) struct PacksInUse {
    pub(crate) in_flight: Vec<PackId>,
    /// Those from this number on are registered but not begun.
    next: u64,
}

impl PacksInUse {
    pub(crate) fn contains(&self, pack: PackId) -> bool {
        pack.0 >= self.next || self.in_flight.contains(&pack)
    }
}

/// A pack is in flight for as long as this exists.
pub(super) struct InFlightPack {
    pub(super) pack: PackId,
    /// Set once the pack is durable, or has failed.
    pub(super) outcome: SetOnce<Result<WrittenPack>>,
    chunks: Mutex<Vec<ChunkId>>,
    in_flight: Arc<InFlight>,
}

impl Drop for InFlightPack {
    fn drop(&mut self) {
        let mut state = self.in_flight.0.lock();
        state.packs.remove(&self.pack);
        for id in self.chunks.get_mut() {
            if state.chunks.get(id).is_some_and(|(location, _)| location.pack == self.pack) {
                state.chunks.remove(id);
            }
        }
    }
}

/// Lets uploads find the chunks that the catalog does not show yet.
#[derive(Default)]
pub(super) struct InFlight(Mutex<State>);

#[derive(Default)]
struct State {
    chunks: HashMap<ChunkId, (Location, Weak<InFlightPack>)>,
    packs: HashSet<PackId>,
    /// Packs of this server from this number on are registered but not begun.
    next_pack: u64,
}

impl InFlight {
    /// Packs begin in ascending order.
    pub(super) fn begin(self: &Arc<Self>, pack: PackId) -> Arc<InFlightPack> {
        let mut state = self.0.lock();
        state.packs.insert(pack);
        state.next_pack = pack.0 + 1;
        Arc::new(InFlightPack {
            pack,
            outcome: SetOnce::new(),
            chunks: Mutex::default(),
            in_flight: self.clone(),
        })
    }

    pub(super) fn add(
        &self,
        ChunkRef { id, length }: ChunkRef,
        location: Location,
        in_flight_pack: &Arc<InFlightPack>,
    ) -> NewChunk {
        in_flight_pack.chunks.lock().push(id);
        self.0.lock().chunks.insert(id, (location, Arc::downgrade(in_flight_pack)));
        NewChunk { id, length, location, in_flight_pack: in_flight_pack.clone() }
    }

    pub(super) fn find(&self, ChunkRef { id, length }: ChunkRef) -> Option<NewChunk> {
        // The lock is released before the upgrade, because dropping the last `InFlightPack` takes it.
        let (location, in_flight_pack) = self.0.lock().chunks.get(&id).cloned()?;
        Some(NewChunk { id, length, location, in_flight_pack: in_flight_pack.upgrade()? })
            .filter(|chunk| chunk.failure().is_none())
    }

    pub(super) fn forget(&self, copies: &[(ChunkId, Location)]) {
        let mut state = self.0.lock();
        for (id, location) in copies {
            if state.chunks.get(id).is_some_and(|(known, _)| known == location) {
                state.chunks.remove(id);
            }
        }
    }

    pub(super) fn packs(&self) -> PacksInUse {
        let state = self.0.lock();
        PacksInUse { in_flight: state.packs.iter().copied().collect(), next: state.next_pack }
    }
}
