//! The heartbeat records of the servers that share a catalog.
//!
//! Each server records what it has in use that the catalog does not show: pinned trees, packs in flight and
//! open uploads. The collector asks all for a fresh record before it frees anything. A server whose record is
//! too old is taken for dead; if that is wrong, its work fails and no data is lost.

use std::time::{Duration, Instant};

use blobferry_dsi::Result;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    catalog::{Catalog, Space, Table, Txn, View},
    encoding::Timestamp,
    engine::{
        packs::{PackRecord, PacksInUse},
        providers::ProviderId,
        repository::{ServerId, counters::epoch_of},
        tree::NodeId,
        upload::UploadClaim,
    },
    provider::PackId,
};

pub(super) const SERVERS: Table<ServerId, Heartbeat> = Table::new(Space::Servers);

/// How often a server checks whether it is asked for a heartbeat.
pub(crate) const POLL: Duration = Duration::from_millis(200);

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(super) struct Heartbeat {
    pub(super) time: Timestamp,
    /// The number of the last request for heartbeats that this one answers.
    pub(super) round: u64,
    pub(super) name: String,
    /// At most one live server has this set.
    pub(super) is_collecting: bool,
    pub(super) pins: Vec<NodeId>,
    pub(super) packs: PacksInUse,
    /// The open uploads, each with the milliseconds since its last write.
    pub(super) uploads: Vec<(UploadClaim, u64)>,
    pub(super) reachable_providers: Vec<ProviderId>,
}

/// What the live servers, this one included, had in use at some moment after they were asked.
pub(crate) struct Peers {
    pub(super) all: Vec<(ServerId, Heartbeat)>,
    pub(super) own: ServerId,
    /// The last pack number given out. Higher ones may belong to servers that started since.
    pub(super) last_pack: u64,
}

impl Peers {
    pub(crate) fn pins(&self) -> std::collections::HashSet<NodeId> {
        self.all.iter().flat_map(|(_, peer)| peer.pins.iter().copied()).collect()
    }

    pub(crate) fn may_use(&self, pack: PackId, record: &PackRecord) -> bool {
        pack.0 > self.last_pack
            || self.all.iter().any(|(id, peer)| *id == record.writer && peer.packs.contains(pack))
    }

    /// Whether the catalog's record of the pack can be trusted. It cannot if a commit that the catalog has
    /// lost may have indexed the pack.
    pub(crate) fn is_accounted_for(&self, pack: PackId, record: &PackRecord) -> bool {
        let is_of_this_epoch = epoch_of(pack.0) == epoch_of(self.last_pack);
        record.size > 0
            || record.fenced
            || is_of_this_epoch && self.all.iter().any(|(id, _)| *id == record.writer)
    }

    pub(crate) fn has_in_flight(&self, pack: PackId) -> bool {
        self.all.iter().any(|(_, peer)| peer.packs.in_flight.contains(&pack))
    }

    /// Returns the time since the upload's last write, or `None` if no server has a handle on it.
    pub(crate) fn idle_time(&self, claim: &UploadClaim) -> Option<Duration> {
        let handles = self.all.iter().flat_map(|(_, peer)| &peer.uploads).filter(|(other, _)| other == claim);
        handles.map(|(_, millis)| Duration::from_millis(*millis)).min()
    }

    pub(super) fn any_can_reach(&self, provider: ProviderId) -> bool {
        self.others().any(|peer| peer.reachable_providers.contains(&provider))
    }

    /// The name of another server that does not reach `provider`.
    pub(super) fn first_unable_to_reach(&self, provider: ProviderId) -> Option<String> {
        self.others().find(|peer| !peer.reachable_providers.contains(&provider)).map(|peer| peer.name.clone())
    }

    fn others(&self) -> impl Iterator<Item = &Heartbeat> {
        self.all.iter().filter(|(id, _)| *id != self.own).map(|(_, peer)| peer)
    }
}

pub(super) fn servers(view: &dyn View) -> Result<Vec<(ServerId, Heartbeat)>> {
    SERVERS.page(view, &(), None, usize::MAX)
}

pub(super) fn live_servers(view: &dyn View, timeout: Duration) -> Result<Vec<(ServerId, Heartbeat)>> {
    Ok(servers(view)?.into_iter().filter(|(_, peer)| view.now().since(peer.time) < timeout).collect())
}

pub(crate) fn forget_dead(txn: &mut Txn, own: ServerId, timeout: Duration) -> Result<()> {
    let now = txn.now();
    let dead = servers(txn)?.into_iter().filter(|(id, peer)| *id != own && now.since(peer.time) >= timeout);
    dead.for_each(|(id, _)| SERVERS.remove(txn, &id));
    Ok(())
}

/// Waits until another server sends a heartbeat and returns its name, or until all have timed out. Call it
/// before this server sends its first.
pub(crate) fn running_server(catalog: &Catalog, timeout: Duration) -> Result<Option<String>> {
    let start = Instant::now();
    let look = || catalog.read_blocking(|view| live_servers(view, timeout));
    let first = look()?;
    loop {
        let mut live = look()?;
        if live.is_empty() || start.elapsed() > timeout {
            return Ok(None);
        }
        live.retain(|(id, peer)| !first.iter().any(|(same, before)| same == id && before.time == peer.time));
        if let Some((_, peer)) = live.pop() {
            return Ok(Some(peer.name));
        }
        std::thread::sleep(POLL);
    }
}

/// Whether any server has sent a heartbeat within `timeout`. Call it before this server sends its first.
pub(crate) fn has_live_peers(catalog: &Catalog, timeout: Duration) -> Result<bool> {
    Ok(!catalog.direct().read_blocking(|view| live_servers(view, timeout))?.is_empty())
}
