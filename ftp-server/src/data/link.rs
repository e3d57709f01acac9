//! All that a session has set up for its transfers: the endpoint, its security, and how data is framed.

use std::{
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use blobferry_ftp_proto::{
    Command, Mode, Reply, StripeLayout, TransferType, address,
    data::{Direction, Settings},
};
use futures::future::try_join_all;

use super::{
    endpoint::{Endpoint, Passive},
    node::{DataNodes, Node, NodeLogins},
    security::LinkSecurity,
    stripes,
};
use crate::{
    DataPolicy,
    failure::{Outcome, refuse},
};

/// A session's data connections and their settings.
pub(crate) struct DataLink {
    pub(crate) endpoint: Endpoint,
    pub(crate) security: LinkSecurity,
    /// How a download is divided among the stripes of the receiver.
    pub(crate) layout: StripeLayout,
    representation: TransferType,
    /// The last SBUF and OPTS RETR, kept to be passed on to data nodes.
    socket_buffer: u32,
    parallelism: u32,
    requires_encryption: bool,
    pub(crate) offers_getput: bool,
}

impl DataLink {
    /// `local` is the address at which the client has reached the server.
    pub(crate) fn new(
        settings: Settings,
        policy: &DataPolicy,
        local: IpAddr,
        security: LinkSecurity,
    ) -> Self {
        Self {
            endpoint: Endpoint::new(settings, local, policy.address),
            security,
            layout: stripes::DEFAULT_LAYOUT,
            representation: TransferType::Image,
            socket_buffer: 0,
            parallelism: 1,
            requires_encryption: policy.require_encryption,
            // The answer to GET and PUT has no form for an IPv6 address.
            offers_getput: policy.offer_getput && local.is_ipv4(),
        }
    }

    pub(crate) fn mode(&self) -> Mode {
        self.endpoint.channels.mode()
    }

    pub(crate) fn set_type(&mut self, representation: TransferType) -> Reply {
        self.representation = representation;
        Reply::new(200, "Type set.")
    }

    pub(crate) fn set_mode(&mut self, mode: Mode) -> Reply {
        self.endpoint.channels.set_mode(mode);
        Reply::new(200, "Mode set.")
    }

    pub(crate) fn opts_retr(&mut self, parallelism: u32) -> Reply {
        self.parallelism = parallelism;
        Reply::new(
            200,
            format!("Parallelism is {}.", self.endpoint.channels.set_streams(parallelism as usize)),
        )
    }

    pub(crate) fn set_layout(&mut self, layout: StripeLayout) -> Outcome<()> {
        if matches!(layout, StripeLayout::Blocked(size) if size < stripes::SMALLEST_BLOCK) {
            return Err(refuse(
                501,
                format!("A stripe's blocks have at least {} bytes.", stripes::SMALLEST_BLOCK),
            ));
        }
        self.layout = layout;
        Ok(())
    }

    pub(crate) fn sbuf(&mut self, size: u32) -> Reply {
        self.socket_buffer = size;
        self.endpoint.channels.set_socket_buffer(Some(size).filter(|size| *size > 0));
        Reply::new(200, "Buffer size set.")
    }

    /// SPAS: has each data node listen. With no node, this server listens itself.
    pub(crate) async fn spas(&mut self, logins: &NodeLogins<'_>) -> Outcome {
        let Some(mut nodes) = self.log_in_to_nodes(logins).await else {
            return self.endpoint.passive(Passive::Spas);
        };
        self.endpoint.reset(false)?;
        let listen = async |node: &mut Node| {
            let reply = node.run(&Command::Spas).await?;
            let addresses = address::from_spas_reply(&reply).map_err(|error| node.failure(error))?;
            addresses
                .first()
                .map(|first| address::of_stripe(*first))
                .ok_or_else(|| node.failure("it names no address"))
        };
        let addresses = try_join_all(nodes.iter_mut().map(listen)).await?;
        self.endpoint.nodes = Some(DataNodes::new(nodes, Vec::new()));
        Ok(Reply::with_items(229, "Entering Striped Passive Mode.", addresses))
    }

    /// PORT and EPRT. `globus-url-copy -stripe` names a lone receiver that way, so in MODE E it is a SPOR.
    pub(crate) async fn port(&mut self, target: SocketAddr, logins: &NodeLogins<'_>) -> Outcome {
        match self.mode() {
            Mode::Extended => self.spor(vec![target], logins).await,
            _ => self.endpoint.active(vec![target], &self.security),
        }
    }

    /// SPOR: has the data nodes, or with none this server, connect to `targets` at the next transfer.
    pub(crate) async fn spor(&mut self, targets: Vec<SocketAddr>, logins: &NodeLogins<'_>) -> Outcome {
        let reply = self.endpoint.active(targets.clone(), &self.security)?;
        self.endpoint.nodes = self.log_in_to_nodes(logins).await.map(|nodes| DataNodes::new(nodes, targets));
        Ok(reply)
    }

    async fn log_in_to_nodes(&mut self, logins: &NodeLogins<'_>) -> Option<Vec<Node>> {
        // Only GSI credentials can be passed on, and a delayed reply has room for one address.
        if !self.security.is_gsi() || self.endpoint.allows_delay {
            return None;
        }
        Some(logins.log_in_to_all(self.security.client()).await).filter(|nodes| !nodes.is_empty())
    }

    /// The commands that give these settings to each of `node_count` data nodes.
    pub(crate) fn commands_for_nodes(&self, node_count: usize) -> Outcome<Vec<Command>> {
        self.check_encryption()?;
        // All nodes together must not open more streams than a receiver like this server takes.
        let parallelism = Some(self.parallelism.min((self.endpoint.max_stripes / node_count) as u32).max(1));
        let mut commands = vec![Command::Mode(Mode::Extended)];
        commands.extend(self.security.commands_for_node());
        commands.push(Command::Sbuf(self.socket_buffer));
        commands.push(Command::OptsSend { layout: Some(self.layout), parallelism, markers: None });
        Ok(commands)
    }

    fn check_encryption(&self) -> Outcome<()> {
        if self.requires_encryption && !self.endpoint.channels.is_quic() && !self.security.is_encrypted() {
            return Err(refuse(
                521,
                "Permission denied: this server requires encrypted data; use PROT P (-dcpriv).",
            ));
        }
        Ok(())
    }

    /// Checks that the settings allow a transfer in `direction`, and puts them into effect.
    pub(crate) fn prepare(&mut self, direction: Direction) -> Outcome<()> {
        self.check_encryption()?;
        self.endpoint.check(direction)?;
        self.security.apply(&mut self.endpoint.channels, direction)
    }

    /// Looks after an open data port between commands. It never completes.
    pub(crate) async fn watch_port(&mut self, stall_timeout: Duration) -> Infallible {
        self.endpoint.watch_port(&self.security, stall_timeout).await
    }

    /// Whether the next transfer converts line ends. MODE E never does, as its offsets are those of the
    /// file. For the same reason, a restart is refused if it would.
    pub(crate) fn converts_text(&self, is_restart: bool) -> Outcome<bool> {
        let converts = self.representation == TransferType::Ascii && self.mode() == Mode::Stream;
        if converts && is_restart {
            return Err(refuse(504, "Operation not supported: a restart needs TYPE I."));
        }
        Ok(converts)
    }

    /// The lines of STAT.
    pub(crate) fn status(&self) -> Vec<String> {
        let framing = [Command::Mode(self.mode()), Command::Type(self.representation)];
        framing.iter().chain(&self.security.status()).map(Command::to_string).collect()
    }
}
