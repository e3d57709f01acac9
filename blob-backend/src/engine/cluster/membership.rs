//! This server's part among the servers of a catalog: its heartbeats, its requests for those of the
//! others, and its turn to collect. Everything here blocks.
//!
//! A heartbeat lists what its server has in use. To get fresh ones, a server raises the catalog's *round*
//! counter, and waits until every live server's heartbeat carries that round.
//!
//! A server that is silent for `server_timeout` is taken for dead, and loses its turn. If it was only stalled,
//! no harm is done: each step of a collection or an upload checks its conditions again in its own transaction.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use blobferry_dsi::{Error, ErrorKind, Result};
use parking_lot::Mutex;

use super::peers::{Heartbeat, POLL, Peers, SERVERS, forget_dead, live_servers, servers};
use crate::{
    catalog::{Catalog, Durability, View},
    config::Config,
    encoding::Timestamp,
    engine::{
        packs::Packer,
        providers::Providers,
        repository::{Counter, ServerId, identity::server_name},
        tree::Pins,
        upload::ActiveUploads,
    },
    threads::ClosedFlag,
};

/// What this server has in use that the catalog does not show.
pub(crate) struct LocalUse {
    pub(crate) pins: Arc<Pins>,
    pub(crate) packer: Arc<Packer>,
    pub(crate) uploads: Arc<ActiveUploads>,
}

/// This server's turn to collect.
pub(crate) struct CollectorTurn<'a>(&'a Membership);

impl Drop for CollectorTurn<'_> {
    fn drop(&mut self) {
        // If this fails, the next heartbeat ends the turn.
        self.0.is_collecting.store(false, Ordering::SeqCst);
        let _ = self.0.send_heartbeat();
    }
}

/// This server as a member of the cluster. With an embedded catalog it is the only one.
pub(crate) struct Membership {
    config: Arc<Config>,
    catalog: Catalog,
    providers: Arc<Providers>,
    server: ServerId,
    in_use: LocalUse,
    closed: ClosedFlag,
    /// Whether this is the one server that collects now.
    is_collecting: AtomicBool,
    /// Held while this server's record is written, so that an older one never replaces a newer.
    heartbeat_order: Mutex<()>,
}

impl Membership {
    pub(crate) fn new(
        config: &Arc<Config>,
        catalog: &Catalog,
        providers: &Arc<Providers>,
        server: ServerId,
        in_use: LocalUse,
        closed: &ClosedFlag,
    ) -> Self {
        Self {
            config: config.clone(),
            catalog: catalog.clone(),
            providers: providers.clone(),
            server,
            in_use,
            closed: closed.clone(),
            is_collecting: false.into(),
            heartbeat_order: Mutex::default(),
        }
    }

    pub(crate) fn send_heartbeat(&self) -> Result<()> {
        if !self.catalog.is_shared() {
            return Ok(());
        }
        let _in_order = self.heartbeat_order.lock();
        if self.closed.is_set() {
            return Ok(());
        }
        // The round is read first, so that what the heartbeat lists is newer than the request for it.
        let round = self.catalog.read_blocking(|view| Counter::Rounds.last(view))?;
        // The heartbeat says which providers this server reaches, so take up new ones now.
        self.providers.refresh(&self.catalog)?;
        let (server, heartbeat) = (self.server, self.heartbeat(self.catalog.now()?, round));
        let write = self.catalog.write(Durability::Deferred, move |txn| {
            let was_known = SERVERS.get(txn, &server)?.is_some();
            SERVERS.put(txn, &server, &heartbeat);
            Ok(was_known)
        });
        if !write.wait()? {
            // This server was taken for dead, so the packs that it had registered may have been removed.
            self.in_use.packer.forget_registered_packs();
        }
        Ok(())
    }

    /// Removes this server's record, so that the others need not wait for it to time out. Returns whether it
    /// was the last server.
    pub(crate) fn deregister(&self) -> Result<bool> {
        if !self.catalog.is_shared() {
            return Ok(true);
        }
        let (own, timeout, _in_order) =
            (self.server, self.config.server_timeout, self.heartbeat_order.lock());
        let deregister = self.catalog.write(Durability::Deferred, move |txn| {
            SERVERS.remove(txn, &own);
            Ok(live_servers(txn, timeout)?.is_empty())
        });
        deregister.wait()
    }

    /// Returns the last heartbeats of the live servers, without asking for new ones.
    pub(super) fn last_heartbeats(&self) -> Result<Peers> {
        let (own, timeout) = (self.server, self.config.server_timeout);
        let (last_pack, mut all, now) = (self.catalog).read_blocking(|view| {
            Ok((Counter::Packs.last(view)?, live_servers(view, timeout)?, view.now()))
        })?;
        all.retain(|(id, _)| *id != own);
        // Its own is made on the spot, so it is fresh enough for every round.
        all.push((own, self.heartbeat(now, u64::MAX)));
        // A pack numbered above `last_pack` is newer than these heartbeats, and so counts as in use.
        Ok(Peers { all, own, last_pack })
    }

    /// Asks every live server for a heartbeat, and waits until each has answered or timed out.
    pub(crate) fn request_heartbeats(&self) -> Result<Peers> {
        if !self.catalog.is_shared() {
            return self.last_heartbeats();
        }
        let (own, timeout, start) = (self.server, self.config.server_timeout, Instant::now());
        let round = self.catalog.write(Durability::Synced, |txn| Counter::Rounds.take(txn, 1)).wait()?;
        let mut is_over = false;
        while !is_over {
            // There is one more look after the time is up.
            is_over = start.elapsed() >= 2 * timeout;
            let peers = self.last_heartbeats()?;
            if peers.all.iter().all(|(_, peer)| peer.round >= round) {
                // Removing the records of the servers that timed out lets them notice it if they wake.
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

    /// Takes the turn to collect. Returns `None` while another server has it, or while this one has
    /// no record because it was taken for dead.
    pub(crate) fn try_collector_turn(&self) -> Result<Option<CollectorTurn<'_>>> {
        if !self.catalog.is_shared() {
            return Ok(Some(CollectorTurn(self)));
        }
        let _in_order = self.heartbeat_order.lock();
        let (own, timeout) = (self.server, self.config.server_timeout);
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
        let reachable = self
            .providers
            .members()
            .into_iter()
            .filter(|member| member.outage().is_none() && member.provider().is_ok());
        Heartbeat {
            time,
            round,
            name: server_name(),
            is_collecting: self.is_collecting.load(Ordering::SeqCst),
            pins: self.in_use.pins.roots(),
            packs: self.in_use.packer.packs_in_use(),
            uploads: self.in_use.uploads.idle_times(),
            reachable_providers: reachable.map(|member| member.id).collect(),
        }
    }
}
