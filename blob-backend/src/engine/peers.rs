//! The other servers of a shared catalog.
//!
//! Each keeps a record of what it has in use but not in the catalog: pinned trees, packs in flight
//! and open uploads. The collector asks all for a fresh one before it frees anything. A server
//! whose record is too old is taken for dead; if that is wrong, its work fails and no data is lost.

use std::{
    sync::{Arc, Weak, atomic::Ordering},
    time::{Duration, Instant},
};

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    Core, Counter,
    pack::{PacksInUse, registry::PackRecord},
    providers::ProviderId,
    repository::ServerId,
    tree::NodeId,
    upload::record::Claim,
};
use crate::{
    catalog::{Durability, Space, Table, Txn, View},
    encoding::Timestamp,
    provider::PackId,
};

const SERVERS: Table<ServerId, Heartbeat> = Table::new(Space::Servers);

/// How often a server looks whether it is asked for a heartbeat.
const POLL: Duration = Duration::from_millis(200);
const PROBE_INTERVAL: Duration = Duration::from_secs(5);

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
pub(super) struct Peers {
    all: Vec<(ServerId, Heartbeat)>,
    own: ServerId,
    /// Later packs may be of servers that started since.
    last_pack: u64,
}

impl Peers {
    pub(super) fn pins(&self) -> std::collections::HashSet<NodeId> {
        self.all.iter().flat_map(|(_, peer)| peer.pins.iter().copied()).collect()
    }

    pub(super) fn may_use(&self, pack: PackId, record: &PackRecord) -> bool {
        pack.0 > self.last_pack
            || self.all.iter().any(|(id, peer)| *id == record.writer && peer.packs.contains(pack))
    }

    /// False if a commit that the catalog has lost may have indexed the pack.
    pub(super) fn knows_fate_of(&self, _pack: PackId, record: &PackRecord) -> bool {
        record.size > 0 || record.fenced || self.all.iter().any(|(id, _)| *id == record.writer)
    }

    pub(super) fn has_in_flight(&self, pack: PackId) -> bool {
        self.all.iter().any(|(_, peer)| peer.packs.in_flight.contains(&pack))
    }

    /// `None` for an upload that has no handle anywhere.
    pub(super) fn idle_time(&self, claim: &Claim) -> Option<Duration> {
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
pub(super) struct CollectorTurn<'a>(&'a Core);

impl Drop for CollectorTurn<'_> {
    fn drop(&mut self) {
        // If this fails, the next heartbeat ends the turn.
        self.0.is_collecting.store(false, Ordering::SeqCst);
        let _ = self.0.beat();
    }
}

/// All of these block.
impl Core {
    /// Starts the threads that send heartbeats and watch the providers, until the store closes.
    pub(super) fn start_watching(self: &Arc<Self>) -> Result<()> {
        if self.catalog.is_shared() {
            let (mut answered, mut last_beat) = (0, Instant::now());
            repeat("heartbeat", Arc::downgrade(self), POLL, move |core| {
                let round = core.catalog.read_blocking(|view| Counter::Rounds.last(view))?;
                if round != answered || last_beat.elapsed() >= core.config.server_timeout / 8 {
                    core.beat()?;
                    (answered, last_beat) = (round, Instant::now());
                }
                Ok(())
            })?;
        }
        repeat("probes", Arc::downgrade(self), PROBE_INTERVAL, |core| {
            let members = core.providers.members();
            // A provider that is alone is needed whatever its state.
            members
                .iter()
                .filter(|member| members.len() > 1 || member.away().is_some())
                .for_each(|member| drop(member.probe()));
            Ok(())
        })
    }

    pub(super) fn beat(&self) -> Result<()> {
        if !self.catalog.is_shared() {
            return Ok(());
        }
        let _in_order = self.beating.lock();
        let round = self.catalog.read_blocking(|view| Counter::Rounds.last(view))?;
        self.refresh_providers()?;
        let (server, heartbeat) = (self.identity.server, self.heartbeat(round));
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

    /// Lets the others know at once that this server holds nothing any more.
    pub(super) fn sign_off(&self) {
        let (server, _in_order) = (self.identity.server, self.beating.lock());
        if self.catalog.is_shared() {
            drop(self.catalog.write(Durability::Deferred, move |txn| {
                SERVERS.remove(txn, &server);
                Ok(())
            }));
        }
        self.catalog.close();
    }

    /// The live servers by their last heartbeats.
    pub(super) fn peers_now(&self) -> Result<Peers> {
        let (own, timeout) = (self.identity.server, self.config.server_timeout);
        let (last_pack, mut all) =
            self.catalog.read_blocking(|view| Ok((Counter::Packs.last(view)?, servers(view)?)))?;
        all.retain(|(id, peer)| *id != own && peer.time.elapsed() < timeout);
        all.push((own, self.heartbeat(u64::MAX)));
        Ok(Peers { all, own, last_pack })
    }

    /// Asks every live server for a heartbeat, and waits until each has answered or timed out.
    pub(super) fn meet_peers(&self) -> Result<Peers> {
        if !self.catalog.is_shared() {
            return self.peers_now();
        }
        let (own, timeout, start) = (self.identity.server, self.config.server_timeout, Instant::now());
        let round = self.catalog.write(Durability::Synced, |txn| Counter::Rounds.take(txn, 1)).wait()?;
        while start.elapsed() < 2 * timeout {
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
        Err(Error::new(
            ErrorKind::Unavailable,
            "another server sends heartbeats but does not answer; are the clocks set?",
        ))
    }

    /// `None` while another server collects.
    pub(super) fn try_collector_turn(&self) -> Result<Option<CollectorTurn<'_>>> {
        if !self.catalog.is_shared() {
            return Ok(Some(CollectorTurn(self)));
        }
        let _in_order = self.beating.lock();
        let (own, timeout) = (self.identity.server, self.config.server_timeout);
        let take = self.catalog.write(Durability::Deferred, move |txn| {
            let mut all = servers(txn)?;
            let is_taken = all
                .iter()
                .any(|(id, peer)| *id != own && peer.is_collecting && peer.time.elapsed() < timeout);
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

    fn heartbeat(&self, round: u64) -> Heartbeat {
        let in_reach = self
            .providers
            .members()
            .into_iter()
            .filter(|member| member.away().is_none() && member.provider().is_ok());
        Heartbeat {
            time: Timestamp::now(),
            round,
            name: format!(
                "{} (process {})",
                rustix::system::uname().nodename().to_string_lossy(),
                std::process::id()
            ),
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

fn forget_dead(txn: &mut Txn, own: ServerId, timeout: Duration) -> Result<()> {
    let dead = servers(txn)?.into_iter().filter(|(id, peer)| *id != own && peer.time.elapsed() >= timeout);
    dead.for_each(|(id, _)| SERVERS.remove(txn, &id));
    Ok(())
}

fn repeat(
    name: &'static str,
    core: Weak<Core>,
    pause: Duration,
    mut step: impl FnMut(&Core) -> Result<()> + Send + 'static,
) -> Result<()> {
    let thread = crate::spawn_thread(name, move || {
        loop {
            std::thread::sleep(pause);
            let Some(core) = core.upgrade().filter(|core| !core.is_closed.load(Ordering::SeqCst)) else {
                return;
            };
            if let Err(error) = step(&core) {
                tracing::warn!(%error, "a {name} step failed");
            }
        }
    });
    thread.map(drop)
}
