//! The other servers of a shared catalog.
//!
//! Each keeps a record of what it has in use but not in the catalog: pinned trees, packs in flight
//! and open uploads. The collector asks all for a fresh one before it frees anything. A server
//! whose record is too old is taken for dead; if that is wrong, its work fails and no data is lost.

use std::{
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    catalog::{Catalog, Durability, Space, Table, Txn, View},
    encoding::Timestamp,
    engine::{
        Core,
        packs::{PackRecord, PacksInUse},
        providers::ProviderId,
        repository::{Counter, ServerId, counters::epoch_of, identity::server_name},
        tree::NodeId,
        upload::Claim,
    },
    provider::PackId,
};

const SERVERS: Table<ServerId, Heartbeat> = Table::new(Space::Servers);

/// How often a server looks whether it is asked for a heartbeat.
pub(crate) const POLL: Duration = Duration::from_millis(200);

#[derive(Clone, BorshSerialize, BorshDeserialize)]
struct Heartbeat {
    time: Timestamp,
    /// The last request for heartbeats that came before this one was taken.
    round: u64,
    name: String,
    /// At most one live server has this set.
    is_collecting: bool,
    pins: Vec<NodeId>,
    packs: PacksInUse,
    /// Each with the milliseconds since its last write.
    uploads: Vec<(Claim, u64)>,
    providers_in_reach: Vec<ProviderId>,
}

/// What the live servers, this one included, had in use at some moment after they were asked.
pub(crate) struct Peers {
    all: Vec<(ServerId, Heartbeat)>,
    own: ServerId,
    /// Later packs may be of servers that started since.
    last_pack: u64,
}

impl Peers {
    pub(crate) fn pins(&self) -> std::collections::HashSet<NodeId> {
        self.all.iter().flat_map(|(_, peer)| peer.pins.iter().copied()).collect()
    }

    pub(crate) fn may_use(&self, pack: PackId, record: &PackRecord) -> bool {
        pack.0 > self.last_pack
            || self.all.iter().any(|(id, peer)| *id == record.writer && peer.packs.contains(pack))
    }

    /// False if a commit that the catalog has lost may have indexed the pack.
    pub(crate) fn knows_fate_of(&self, pack: PackId, record: &PackRecord) -> bool {
        let is_of_this_epoch = epoch_of(pack.0) == epoch_of(self.last_pack);
        record.size > 0
            || record.fenced
            || is_of_this_epoch && self.all.iter().any(|(id, _)| *id == record.writer)
    }

    pub(crate) fn has_in_flight(&self, pack: PackId) -> bool {
        self.all.iter().any(|(_, peer)| peer.packs.in_flight.contains(&pack))
    }

    /// `None` for an upload that has no handle anywhere.
    pub(crate) fn idle_time(&self, claim: &Claim) -> Option<Duration> {
        let handles = self.all.iter().flat_map(|(_, peer)| &peer.uploads).filter(|(other, _)| other == claim);
        handles.map(|(_, millis)| Duration::from_millis(*millis)).min()
    }

    pub(super) fn any_reaches(&self, provider: ProviderId) -> bool {
        self.others().any(|peer| peer.providers_in_reach.contains(&provider))
    }

    /// The name of another server that does not reach `provider`.
    pub(super) fn one_that_lacks(&self, provider: ProviderId) -> Option<String> {
        self.others().find(|peer| !peer.providers_in_reach.contains(&provider)).map(|peer| peer.name.clone())
    }

    fn others(&self) -> impl Iterator<Item = &Heartbeat> {
        self.all.iter().filter(|(id, _)| *id != self.own).map(|(_, peer)| peer)
    }
}

/// This server's turn to collect.
pub(crate) struct CollectorTurn<'a>(&'a Core);

impl Drop for CollectorTurn<'_> {
    fn drop(&mut self) {
        // If this fails, the next heartbeat ends the turn.
        self.0.is_collecting.store(false, Ordering::SeqCst);
        let _ = self.0.beat();
    }
}

/// All of these block.
impl Core {
    pub(crate) fn beat(&self) -> Result<()> {
        if !self.catalog.is_shared() {
            return Ok(());
        }
        let _in_order = self.beating.lock();
        if self.is_closed.load(Ordering::SeqCst) {
            return Ok(());
        }
        let round = self.catalog.read_blocking(|view| Counter::Rounds.last(view))?;
        self.refresh_providers()?;
        let (server, heartbeat) = (self.identity.server, self.heartbeat(self.catalog.now()?, round));
        let beat = self.catalog.write(Durability::Deferred, move |txn| {
            let was_known = SERVERS.get(txn, &server)?.is_some();
            SERVERS.put(txn, &server, &heartbeat);
            Ok(was_known)
        });
        if !beat.wait()? {
            // It was taken for dead, and the packs that it had registered are given up.
            self.packer.forget_registered_packs();
        }
        Ok(())
    }

    /// Lets the others know at once that this server holds nothing any more. Returns whether it was the last.
    pub(crate) fn sign_off(&self) -> Result<bool> {
        if !self.catalog.is_shared() {
            return Ok(true);
        }
        let (own, timeout, _in_order) =
            (self.identity.server, self.config.server_timeout, self.beating.lock());
        let sign_off = self.catalog.write(Durability::Deferred, move |txn| {
            SERVERS.remove(txn, &own);
            Ok(live_servers(txn, timeout)?.is_empty())
        });
        sign_off.wait()
    }

    /// Before this server has sent a heartbeat: waits until another does, and names it, or until all
    /// have timed out.
    pub(crate) fn running_server(&self, catalog: &Catalog) -> Result<Option<String>> {
        let (timeout, start) = (self.config.server_timeout, Instant::now());
        let look = || catalog.read_blocking(|view| live_servers(view, timeout));
        let first = look()?;
        loop {
            let mut live = look()?;
            if live.is_empty() || start.elapsed() > timeout {
                return Ok(None);
            }
            live.retain(|(id, peer)| {
                !first.iter().any(|(same, before)| same == id && before.time == peer.time)
            });
            if let Some((_, peer)) = live.pop() {
                return Ok(Some(peer.name));
            }
            std::thread::sleep(POLL);
        }
    }

    /// Before this server has sent a heartbeat: whether another has lately.
    pub(crate) fn has_live_peers(&self) -> Result<bool> {
        Ok(!self
            .catalog
            .direct()
            .read_blocking(|view| live_servers(view, self.config.server_timeout))?
            .is_empty())
    }

    /// The live servers by their last heartbeats.
    pub(super) fn peers_now(&self) -> Result<Peers> {
        let (own, timeout) = (self.identity.server, self.config.server_timeout);
        let (last_pack, mut all, now) = (self.catalog).read_blocking(|view| {
            Ok((Counter::Packs.last(view)?, live_servers(view, timeout)?, view.now()))
        })?;
        all.retain(|(id, _)| *id != own);
        all.push((own, self.heartbeat(now, u64::MAX)));
        Ok(Peers { all, own, last_pack })
    }

    /// Asks every live server for a heartbeat, and waits until each has answered or timed out.
    pub(crate) fn meet_peers(&self) -> Result<Peers> {
        if !self.catalog.is_shared() {
            return self.peers_now();
        }
        let (own, timeout, start) = (self.identity.server, self.config.server_timeout, Instant::now());
        let round = self.catalog.write(Durability::Synced, |txn| Counter::Rounds.take(txn, 1)).wait()?;
        let mut is_over = false;
        while !is_over {
            is_over = start.elapsed() >= 2 * timeout;
            let peers = self.peers_now()?;
            if peers.all.iter().all(|(_, peer)| peer.round >= round) {
                // Those that have timed out must learn of it when they wake.
                return self
                    .catalog
                    .write(Durability::Deferred, move |txn| forget_dead(txn, own, timeout))
                    .wait()
                    .map(|()| peers);
            }
            std::thread::sleep(POLL / 4);
        }
        Err(Error::new(ErrorKind::Unavailable, "another server sends heartbeats but does not answer"))
    }

    /// `None` while another server collects.
    pub(crate) fn try_collector_turn(&self) -> Result<Option<CollectorTurn<'_>>> {
        if !self.catalog.is_shared() {
            return Ok(Some(CollectorTurn(self)));
        }
        let _in_order = self.beating.lock();
        let (own, timeout) = (self.identity.server, self.config.server_timeout);
        let take = self.catalog.write(Durability::Deferred, move |txn| {
            let mut all = servers(txn)?;
            let is_taken = all
                .iter()
                .any(|(id, peer)| *id != own && peer.is_collecting && txn.now().since(peer.time) < timeout);
            let Some((_, heartbeat)) = all.iter_mut().find(|(id, _)| *id == own && !is_taken) else {
                return Ok(false);
            };
            heartbeat.is_collecting = true;
            SERVERS.put(txn, &own, heartbeat);
            Ok(true)
        });
        let is_ours = take.wait()?;
        self.is_collecting.store(is_ours, Ordering::SeqCst);
        Ok(is_ours.then(|| CollectorTurn(self)))
    }

    fn heartbeat(&self, time: Timestamp, round: u64) -> Heartbeat {
        let in_reach = self
            .providers
            .members()
            .into_iter()
            .filter(|member| member.away().is_none() && member.provider().is_ok());
        Heartbeat {
            time,
            round,
            name: server_name(),
            is_collecting: self.is_collecting.load(Ordering::SeqCst),
            pins: self.pins.roots(),
            packs: self.packer.packs_in_use(),
            uploads: self.active_uploads.idle_times(),
            providers_in_reach: in_reach.map(|member| member.id).collect(),
        }
    }
}

fn servers(view: &dyn View) -> Result<Vec<(ServerId, Heartbeat)>> {
    SERVERS.page(view, &(), None, usize::MAX)
}

fn live_servers(view: &dyn View, timeout: Duration) -> Result<Vec<(ServerId, Heartbeat)>> {
    Ok(servers(view)?.into_iter().filter(|(_, peer)| view.now().since(peer.time) < timeout).collect())
}

pub(crate) fn forget_dead(txn: &mut Txn, own: ServerId, timeout: Duration) -> Result<()> {
    let now = txn.now();
    let dead = servers(txn)?.into_iter().filter(|(id, peer)| *id != own && now.since(peer.time) >= timeout);
    dead.for_each(|(id, _)| SERVERS.remove(txn, &id));
    Ok(())
}
