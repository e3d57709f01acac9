//! Striped transfers, as the front end runs them: the data nodes move the data, and it relays
//! their markers and publishes the upload.

#[path = "node_side.rs"]
mod node_side;

use std::{
    net::SocketAddr,
    ops::Range,
    time::{Duration, SystemTime},
};

use blobferry_dsi::{ByteRanges, Coverage, StorePath, UploadOptions, WriteMode};
use blobferry_ftp_proto::{
    Command, Mode, PerfMarker, RangeMarker, Reply, Restart, address,
    data::Progress,
    extension::{Call, Verb},
};
use futures::future::{join_all, select_all, try_join_all};

use super::{PendingTransfer, data_link::Passive};
use crate::{
    failure::{Outcome, refuse, within},
    node::Node,
    session::Session,
};

/// globus-url-copy hangs if an error overtakes the end of its data connections.
const ERROR_DELAY: Duration = Duration::from_millis(1300);

/// The nodes that hold the data connections since the last SPAS or SPOR.
pub(crate) struct DataNodes {
    nodes: Vec<Node>,
    /// Where they send; empty if they listen.
    targets: Vec<SocketAddr>,
    /// The commands that set their data connections up as they are now.
    applied: Vec<Command>,
}

impl Session<'_> {
    pub(super) async fn spas(&mut self) -> Outcome {
        let Some(mut nodes) = self.gather().await else { return self.data.passive(Passive::Spas) };
        self.data.reset(false)?;
        let listen = async |node: &mut Node| {
            let reply = node.run(&Command::Spas).await?;
            let addresses = address::from_spas_reply(&reply).map_err(|error| node.failure(error))?;
            addresses
                .first()
                .map(|first| address::of_stripe(*first))
                .ok_or_else(|| node.failure("it names no address"))
        };
        let addresses = try_join_all(nodes.iter_mut().map(listen)).await?;
        self.data.crew = Some(DataNodes { nodes, targets: Vec::new(), applied: Vec::new() });
        Ok(Reply::with_items(229, "Entering Striped Passive Mode.", addresses))
    }

    /// `globus-url-copy -stripe` names a lone receiver with PORT, so in MODE E that is striped too.
    pub(super) async fn port(&mut self, target: SocketAddr) -> Outcome {
        match self.data.channels.mode() {
            Mode::Extended => self.spor(vec![target]).await,
            _ => self.data.active(vec![target]),
        }
    }

    pub(super) async fn spor(&mut self, targets: Vec<SocketAddr>) -> Outcome {
        let reply = self.data.active(targets.clone())?;
        self.data.crew = self.gather().await.map(|nodes| DataNodes { nodes, targets, applied: Vec::new() });
        Ok(reply)
    }

    /// The nodes that answer. With none, the server moves the data itself.
    async fn gather(&mut self) -> Option<Vec<Node>> {
        if self.acts_for_front_end || self.storage.stripes().is_none() || !self.data.may_stripe() {
            return None;
        }
        let (shared, user, client) = (self.shared, self.user.name(), self.data.client());
        let logins =
            join_all(shared.config.data_nodes.iter().map(|name| Node::log_in(name, shared, user, client)))
                .await;
        let nodes = logins.into_iter().filter_map(|login| {
            login.inspect_err(|error| tracing::warn!(%error, "a data node is left out")).ok()
        });
        Some(nodes.collect::<Vec<_>>()).filter(|nodes| !nodes.is_empty())
    }

    /// The crew, if it is the one to move a file in this direction.
    pub(super) fn take_nodes(&mut self, sends: bool) -> Option<DataNodes> {
        let is_extended = self.data.channels.mode() == Mode::Extended;
        self.data.crew.take_if(|crew| crew.targets.is_empty() != sends && (is_extended || !sends))
    }

    pub(super) async fn store_striped(
        &mut self,
        mut crew: DataNodes,
        path: StorePath,
        mode: WriteMode,
        pending: PendingTransfer,
        progress: &Progress,
    ) -> Outcome {
        if self.data.channels.mode() != Mode::Extended || pending.checksum.is_some() {
            return Err(refuse(
                504,
                "Operation not supported: a striped upload needs MODE E, and takes no SCKS.",
            ));
        }
        let held: u64 = pending.held.iter().map(|range| range.end - range.start).sum();
        if mode == WriteMode::Append && held == 0 {
            self.check_append(&path).await?;
        } else if matches!(mode, WriteMode::Patch(_)) && held == 0 {
            self.prepare_patch(&path, &pending).await?;
        }
        let mut options = UploadOptions::default();
        (options.mode, options.size_hint, options.terms) = (mode, pending.length, pending.terms);
        options.tag = pending.tag;
        options.resume = Some(pending.held).filter(|held| !held.is_empty());
        let (storage, limit) = (self.storage.clone(), self.shared.config.limits.storage_timeout);
        let stripes = storage.stripes().ok_or(blobferry_dsi::ErrorKind::Unsupported)?;
        let upload = within(limit, stripes.upload_striped(&path, options)).await?;

        let call =
            Call::new(Verb::StoreStripe).with("path", &path).with("ticket", hex::encode(upload.ticket()));
        let commands = crew.nodes.iter().map(|_| call.clone()).collect();
        // A frozen node sends no markers.
        let silence = self.shared.config.limits.stall_timeout + self.shared.config.marker_interval;
        self.drive(&mut crew, &ByteRanges::new(), commands, silence, progress).await?;
        let length = held + progress.bytes();
        if let Some(announced) = pending.length.filter(|announced| length < *announced) {
            return Err(refuse(
                426,
                format!("Transfer failed: the data ended after {length} of {announced} bytes."),
            ));
        }
        let published = within(limit, upload.commit(length)).await?;
        self.data.crew = Some(crew);
        Ok(super::upload::stored(&published))
    }

    /// Sends what is not `held` of `part` of `source`, which the nodes must find to have `identity`.
    pub(super) async fn send_striped(
        &mut self,
        mut crew: DataNodes,
        (source, identity): (&StorePath, &str),
        part: Range<u64>,
        held: &ByteRanges,
        progress: &Progress,
    ) -> Outcome {
        let (call, nodes) =
            (Call::new(Verb::SendStripe).with("path", source).with("start", part.start), crew.nodes.len());
        let call = call.with("length", part.end - part.start).with("nodes", nodes).with("identity", identity);
        let commands = (0..nodes).map(|node| call.clone().with("node", node)).collect();
        // A sender has no markers. The receiver notices a frozen one, and hangs up.
        self.drive(&mut crew, held, commands, Duration::MAX, progress).await?;
        held.gaps(&(0..part.end - part.start))
            .for_each(|sent| progress.add((sent.end - sent.start) as usize));
        self.data.crew = Some(crew);
        Ok(Reply::new(226, "Transfer complete."))
    }

    /// Runs one transfer command on each node, to its end.
    async fn drive(
        &mut self,
        crew: &mut DataNodes,
        held: &ByteRanges,
        calls: Vec<Call>,
        silence: Duration,
        progress: &Progress,
    ) -> Outcome<()> {
        self.control.stopping.admit_transfer()?;
        let mut settings = self.data.settings_for_nodes(crew.nodes.len())?;
        settings.extend(Some(Command::Spor(crew.targets.clone())).filter(|_| !crew.targets.is_empty()));
        // Setting them again would close the connections that the last transfer left open.
        let mut pending = if crew.applied == settings { Vec::new() } else { settings.clone() };
        pending.extend(
            Some(Command::Rest(Restart::Ranges(held.iter().cloned().collect()))).filter(|_| !held.is_empty()),
        );
        crew.applied = settings;
        let (pending, limit) = (&pending, self.shared.config.limits.storage_timeout);
        let start = async |(node, call): (&mut Node, Call)| {
            for command in pending {
                node.run(command).await?;
            }
            node.send(&Command::Extension(call)).await?;
            node.next_within(limit).await
        };
        self.control.during(try_join_all(crew.nodes.iter_mut().zip(calls).map(start))).await?;
        self.control.send(&Reply::new(150, "Beginning transfer.")).await?;
        let outcome = self.relay(&mut crew.nodes, silence, progress).await;
        if outcome.is_err() && !self.control.is_aborting() {
            crew.nodes.clear();
            tokio::time::sleep(ERROR_DELAY).await;
        }
        outcome
    }

    /// Passes the nodes' markers on until all have finished, and counts their bytes.
    async fn relay(&mut self, nodes: &mut [Node], silence: Duration, progress: &Progress) -> Outcome<()> {
        let mut moved = vec![0; nodes.len()];
        let stripes = nodes.len() as u32;
        let mut busy: Vec<_> =
            nodes.iter_mut().enumerate().map(|node| Box::pin(next_of(node, silence))).collect();
        while !busy.is_empty() {
            let ((stripe, node, reply), _, others) =
                self.control.during(async { Outcome::Ok(select_all(busy).await) }).await?;
            let reply = reply?;
            busy = others;
            if let Ok(PerfMarker { bytes, .. }) = PerfMarker::from_reply(&reply) {
                progress.add(bytes.saturating_sub(std::mem::replace(&mut moved[stripe], bytes)) as usize);
                self.control
                    .send(&PerfMarker { stripe: stripe as u32, stripes, bytes }.to_reply(SystemTime::now()))
                    .await?;
            } else if let Ok(RangeMarker(mut ranges)) = RangeMarker::from_reply(&reply) {
                // The client must be able to say them all in one REST.
                ranges.truncate(Coverage::MAX_RANGES / 4);
                self.control.send(&RangeMarker(ranges).to_reply()).await?;
            }
            if reply.is_preliminary() {
                busy.push(Box::pin(next_of((stripe, node), silence)));
            }
        }
        Ok(())
    }
}

async fn next_of((stripe, node): (usize, &mut Node), silence: Duration) -> (usize, &mut Node, Outcome) {
    let reply = node.next_within(silence).await;
    (stripe, node, reply)
}
