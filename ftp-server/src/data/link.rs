//! TYPE, MODE, DCAU, DCSC, PROT, SBUF and OPTS RETR: what comes before a transfer.

#[path = "endpoint.rs"]
mod endpoint;
#[path = "gate.rs"]
mod gate;

use std::sync::Arc;

use blobferry_certs::{Credential, DataSecurity, Dn, TlsVersions, TrustStore};
use blobferry_dsi::User;
use blobferry_ftp_proto::{
    Command, DataAuth, Mode, Protection, Reply, StripeLayout, TransferType,
    data::{ChannelError, Channels, Direction, Gsi, Security, Unauthenticated},
};
pub(super) use endpoint::Passive;
use gate::Gate;
use tokio::time::Instant;

use super::{PendingTransfer, cluster::DataNodes, stripes};
use crate::{
    DataPolicy,
    failure::{Outcome, refuse},
    ftps::DataGuard,
    login::Mechanism,
    server::Shared,
    session::Addresses,
};

/// A session's data channels and their settings.
pub(crate) struct DataLink {
    pub(super) channels: Channels,
    addresses: Addresses,
    trust: TrustStore,
    delegated: Option<Credential>,
    channel: Mechanism,
    representation: TransferType,
    auth: DataAuth,
    protection: Protection,
    /// The settings with which `channels` secures its connections.
    applied: Option<(DataAuth, Protection, Direction)>,
    has_failed: bool,
    pub(super) layout: StripeLayout,
    pub(super) crew: Option<DataNodes>,
    /// What data nodes are told in turn: the last SBUF, OPTS RETR and DCSC.
    socket_buffer: u32,
    parallelism: u32,
    context_pem: Option<Vec<u8>>,
    /// From `DCAU S`.
    subject: Option<Dn>,
    /// From DCSC; it takes the place of the delegated credential.
    context: Option<DataSecurity>,
    policy: DataPolicy,
    is_anonymous: bool,
    max_stripes: usize,
    is_epsv_only: bool,
    allows_delay: bool,
    /// A passive command whose port the next transfer opens.
    delayed: Option<Passive>,
    /// When a port was opened that no transfer has used yet.
    unused_since: Option<Instant>,
}

impl DataLink {
    pub(crate) fn new(
        shared: &Shared,
        user: &User,
        addresses: Addresses,
        delegated: Option<Credential>,
        channel: Mechanism,
        protection: Protection,
    ) -> Self {
        // Globus clients assume DCAU A of a server whose FEAT lists DCAU.
        let auth = if matches!(channel, Mechanism::Gsi) { DataAuth::SameUser } else { DataAuth::None };
        Self {
            channels: Channels::new(shared.data.clone()),
            addresses,
            trust: shared.config.site.current().trust.clone(),
            delegated,
            representation: TransferType::Image,
            channel,
            auth,
            protection,
            applied: None,
            has_failed: false,
            layout: stripes::DEFAULT_LAYOUT,
            crew: None,
            socket_buffer: 0,
            parallelism: 1,
            context_pem: None,
            subject: None,
            context: None,
            policy: shared.config.data.clone(),
            is_anonymous: user.is_anonymous(),
            max_stripes: shared.data.max_streams,
            is_epsv_only: false,
            allows_delay: false,
            delayed: None,
            unused_since: None,
        }
    }

    pub(super) fn set_type(&mut self, representation: TransferType) -> Reply {
        self.representation = representation;
        Reply::new(200, "Type set.")
    }

    pub(super) fn mode(&mut self, mode: Mode) -> Reply {
        self.channels.set_mode(mode);
        Reply::new(200, "Mode set.")
    }

    pub(super) fn dcau(&mut self, auth: DataAuth) -> Reply {
        self.auth = auth;
        if self.subject.take().is_some() {
            self.applied = None;
        }
        Reply::new(200, "Data channel authentication set.")
    }

    pub(super) fn pbsz(&self, size: u32) -> Outcome {
        self.channel.pbsz(size)
    }

    pub(super) fn prot(&mut self, protection: Protection) -> Outcome {
        self.channel.prot(protection).inspect(|_| self.protection = protection)
    }

    pub(super) fn opts_retr(&mut self, parallelism: u32) -> Reply {
        self.parallelism = parallelism;
        Reply::new(200, format!("Parallelism is {}.", self.channels.set_streams(parallelism as usize)))
    }

    pub(super) fn set_layout(&mut self, layout: StripeLayout) -> Outcome<()> {
        if matches!(layout, StripeLayout::Blocked(size) if size < stripes::SMALLEST_BLOCK) {
            return Err(refuse(
                501,
                format!("A stripe's blocks have at least {} bytes.", stripes::SMALLEST_BLOCK),
            ));
        }
        self.layout = layout;
        Ok(())
    }

    pub(super) fn sbuf(&mut self, size: u32) -> Reply {
        self.socket_buffer = size;
        self.channels.set_socket_buffer(Some(size).filter(|size| *size > 0));
        Reply::new(200, "Buffer size set.")
    }

    pub(super) fn dcau_subject(&mut self, subject: &str) -> Outcome {
        let subject = subject.parse().map_err(|error| refuse(501, format!("Invalid argument: {error}")))?;
        let reply = self.dcau(DataAuth::SameUser);
        (self.subject, self.applied) = (Some(subject), None);
        Ok(reply)
    }

    pub(super) fn dcsc(&mut self, pem: Option<&[u8]>) -> Outcome {
        let context =
            pem.map(|pem| DataSecurity::from_context(pem, &self.trust, TlsVersions::default())).transpose();
        self.context =
            context.map_err(|error| refuse(501, format!("Cannot use the data credential: {error}")))?;
        (self.applied, self.context_pem) = (None, pem.map(Vec::from));
        Ok(Reply::new(200, "Data channel security context set."))
    }

    /// Only GSI credentials can be passed on, and a delayed reply has room for one address.
    pub(super) fn may_stripe(&self) -> bool {
        matches!(self.channel, Mechanism::Gsi) && !self.allows_delay
    }

    pub(crate) fn is_quic(&self) -> bool {
        self.channels.is_quic()
    }

    pub(super) fn client(&self) -> std::net::IpAddr {
        self.addresses.client
    }

    /// The commands that make each of so many `nodes` use these settings.
    pub(super) fn settings_for_nodes(&self, nodes: usize) -> Outcome<Vec<Command>> {
        self.check_protection()?;
        let credential = self.context_pem.clone().or_else(|| self.delegated.as_ref().map(Credential::to_pem));
        let auth = self
            .subject
            .as_ref()
            .map_or(Command::Dcau(self.auth), |subject| Command::DcauSubject(subject.to_string()));
        // A receiver takes as many streams as this server would.
        let parallelism = Some(self.parallelism.min((self.max_stripes / nodes) as u32).max(1));
        Ok(vec![
            Command::Mode(Mode::Extended),
            Command::Dcsc(credential.filter(|_| self.auth != DataAuth::None)),
            auth,
            Command::Prot(self.protection),
            Command::Sbuf(self.socket_buffer),
            Command::OptsSend { layout: Some(self.layout), parallelism, markers: None },
        ])
    }

    fn check_protection(&self) -> Outcome<()> {
        if self.policy.require_encryption && !self.channels.is_quic() && self.protection == Protection::Clear
        {
            return Err(refuse(
                521,
                "Permission denied: this server requires encrypted data; use PROT P (-dcpriv).",
            ));
        }
        Ok(())
    }

    /// Checks that the settings allow a transfer in `direction`, and puts them into effect.
    pub(super) fn prepare(&mut self, direction: Direction) -> Outcome<()> {
        self.check_protection()?;
        match (self.delayed, self.channels.mode(), direction) {
            (None, ..) => self.channels.check(direction)?,
            (_, Mode::Extended, Direction::Send) => return Err(ChannelError::SenderMustConnect.into()),
            _ => {}
        }
        self.check_targets(self.channels.targets())?;
        let wanted = Some((self.auth, self.protection, direction));
        if self.applied != wanted {
            self.channels.set_security(self.gate(direction)?);
            self.applied = wanted;
        }
        Ok(())
    }

    /// What secures a connection whose handshake comes before the transfer command, if that is allowed.
    /// Only FTPS clients wait for the handshake first.
    fn early_security(&self) -> Option<Arc<dyn Security>> {
        let is_ftps = matches!(self.channel, Mechanism::Ftps(_)) && self.protection != Protection::Clear;
        // With a handshake, the direction makes no difference.
        is_ftps.then(|| self.gate(Direction::Receive).ok())?
    }

    fn gate(&self, direction: Direction) -> Outcome<Arc<dyn Security>> {
        let is_authenticated = self.auth != DataAuth::None;
        Ok(Arc::new(Gate {
            inner: self.security()?,
            client: self.addresses.client,
            admits_third_hosts: is_authenticated || self.trusts_third_hosts(),
            has_handshake: is_authenticated || self.protection != Protection::Clear,
            peer_sends: direction == Direction::Receive,
        }))
    }

    /// Whether line ends are converted. Blocks never are, as their offsets are those of the file.
    pub(super) fn converts_text(&self, pending: &PendingTransfer) -> Outcome<bool> {
        let converts = self.representation == TransferType::Ascii && self.channels.mode() == Mode::Stream;
        if converts && !pending.held.is_empty() {
            return Err(refuse(504, "Operation not supported: a restart needs TYPE I."));
        }
        Ok(converts)
    }

    /// The lines of STAT.
    pub(super) fn status(&self) -> [String; 4] {
        let (mode, representation) =
            (Command::Mode(self.channels.mode()), Command::Type(self.representation));
        [mode, representation, Command::Dcau(self.auth), Command::Prot(self.protection)]
            .map(|set| set.to_string())
    }

    /// Notes a failed transfer. Clients connect and send without waiting for 150, so whatever
    /// waits at the data port must not reach the next one.
    pub(super) fn note_failure(&mut self) {
        self.has_failed = self.channels.targets().is_empty();
    }

    /// Closes a spoiled port. That waits for the next command, because a client that sees its data
    /// connection break first reports that instead of the reply.
    pub(super) fn settle(&mut self) {
        if std::mem::take(&mut self.has_failed) {
            self.close();
        }
    }

    fn security(&self) -> Outcome<Arc<dyn Security>> {
        if let Some(guard) = DataGuard::new(&self.channel, self.addresses.client, self.auth, self.protection)?
        {
            return Ok(Arc::new(guard));
        }
        Ok(match (self.auth, self.protection) {
            (DataAuth::None, Protection::Clear) => Arc::new(Unauthenticated),
            _ => {
                let user = self.delegated.as_ref().map(|credential| credential.identity().clone());
                Arc::new(Gsi::new(self.identity()?, self.protection).on_behalf_of(user))
            }
        })
    }

    /// What this end presents on a data connection, and requires of the other.
    pub(super) fn identity(&self) -> Outcome<DataSecurity> {
        let security = match (self.auth, &self.context, &self.delegated) {
            (DataAuth::None, ..) => return Err(refuse(503, "PROT S, PROT P and QUIC need DCAU A.")),
            (_, Some(context), _) => context.clone(),
            (.., Some(credential)) => DataSecurity::new(credential, &self.trust, TlsVersions::default())
                .map_err(|error| refuse(425, format!("Cannot use the delegated credential: {error}")))?,
            _ => {
                return Err(refuse(
                    503,
                    "DCAU A needs a delegated credential; delegate at login or send DCAU N.",
                ));
            }
        };
        Ok(self.subject.clone().into_iter().fold(security, DataSecurity::expecting))
    }
}
