//! PASV, EPSV, SPAS, PORT, EPRT, SPOR, GET and PUT: which end of a data connection listens, and where.

use std::{
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use blobferry_ftp_proto::{
    Mode, Reply, Request, address,
    data::{ChannelError, Channels, Direction, QuicPath, Settings},
};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{node::DataNodes, security::LinkSecurity};
use crate::{
    control::{Control, Ticker},
    failure::{Outcome, refuse},
};

/// How long a data port waits for its transfer command. Others may need the port.
const UNUSED_PORT_TIME: Duration = Duration::from_secs(60);

/// The command that asks the server to listen, which decides how the address is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Passive {
    Pasv,
    Epsv,
    Spas,
    GetPut,
}

/// A session's data connections, and the port or the addresses for new ones.
pub(crate) struct Endpoint {
    pub(crate) channels: Channels,
    /// The other servers that hold the connections in this one's place: they listen after a SPAS, and connect
    /// to their `targets` after a SPOR.
    pub(crate) nodes: Option<DataNodes>,
    /// The address at which the client has reached the server. Data ports are opened on it.
    local: IpAddr,
    /// The address that replies name, which differs behind NAT.
    pub(super) advertised: IpAddr,
    pub(super) max_stripes: usize,
    /// From EPSV ALL.
    is_epsv_only: bool,
    /// From OPTS PASV: the client takes the address after the transfer command, and not as the reply to PASV.
    pub(super) allows_delay: bool,
    /// A passive command whose port the next transfer opens.
    delayed: Option<Passive>,
    /// When a port was opened that no transfer has used yet.
    unused_since: Option<Instant>,
    /// Whether this server was listening for a transfer that has failed, and that port is still open.
    has_stale_port: bool,
}

impl Endpoint {
    /// `public` is advertised in place of `local` if it is of the same IP version.
    pub(super) fn new(settings: Settings, local: IpAddr, public: Option<IpAddr>) -> Self {
        Self {
            max_stripes: settings.max_streams,
            channels: Channels::new(settings),
            nodes: None,
            local,
            advertised: public.filter(|public| public.is_ipv4() == local.is_ipv4()).unwrap_or(local),
            is_epsv_only: false,
            allows_delay: false,
            delayed: None,
            unused_since: None,
            has_stale_port: false,
        }
    }

    pub(crate) fn opts_pasv(&mut self, delayed: bool) -> Reply {
        self.allows_delay = delayed;
        Reply::new(200, "Passive options set.")
    }

    pub(crate) fn epsv_all(&mut self) -> Reply {
        self.is_epsv_only = true;
        Reply::new(200, "Only EPSV is accepted from now on.")
    }

    pub(crate) fn epsv(&mut self, family: Option<u32>) -> Outcome {
        let own = if self.local.is_ipv4() { 1 } else { 2 };
        if family.is_some_and(|family| family != own) {
            return Err(refuse(522, format!("Network protocol not supported, use ({own})")));
        }
        self.passive(Passive::Epsv)
    }

    pub(crate) fn passive(&mut self, form: Passive) -> Outcome {
        self.reset(form == Passive::Epsv)?;
        if matches!(form, Passive::Pasv | Passive::GetPut) && self.advertised.is_ipv6() {
            return Err(refuse(522, "PASV cannot name an IPv6 address; use EPSV."));
        }
        if self.allows_delay || form == Passive::GetPut {
            // Globus clients read a delayed address only from a 127 reply, so SPAS gets the reply of PASV.
            self.delayed = Some(if form == Passive::Spas { Passive::Pasv } else { form });
            return Ok(Reply::new(200, "The address follows the transfer command."));
        }
        self.listen(form, 200)
    }

    /// Has the next transfer connect to `targets`, one for each stripe of the receiver.
    pub(crate) fn active(&mut self, targets: Vec<SocketAddr>, security: &LinkSecurity) -> Outcome {
        self.reset(false)?;
        if targets.len() > self.max_stripes {
            return Err(refuse(501, format!("A transfer is limited to {} stripes.", self.max_stripes)));
        }
        security.check_targets(&targets)?;
        self.channels.connect_to_stripes(targets);
        Ok(Reply::new(200, "Data address set."))
    }

    /// Has the next transfers run over QUIC. The caller has closed what was open. Like a port, the path is
    /// closed if no transfer comes to use it.
    pub(crate) fn use_quic(&mut self, path: QuicPath) {
        self.channels.use_quic(path);
        self.unused_since = Some(Instant::now());
    }

    /// Applies the parameters of GET or PUT.
    pub(crate) fn request(&mut self, request: &Request, security: &LinkSecurity) -> Outcome<()> {
        if let Some(mode) = request.mode {
            self.channels.set_mode(mode);
        }
        match request.port {
            Some(target) => self.active(vec![target.into()], security).map(drop),
            None if request.passive => self.passive(Passive::GetPut).map(drop),
            None => Ok(()),
        }
    }

    /// Tells the client that a transfer begins: sends a delayed address, and then the 1xx reply without
    /// which Globus clients hang or write an empty file.
    pub(crate) async fn open(&mut self, control: &mut Control, direction: Direction) -> Outcome<()> {
        control.shutdown.admit_transfer()?;
        if let Some(form) = self.delayed.take() {
            control.send(&self.listen(form, 100)?).await?;
        }
        self.unused_since = None;
        let reply = if self.channels.is_cached(direction) {
            Reply::new(125, "Beginning transfer on the open data connections.")
        } else {
            Reply::new(150, "Beginning transfer.")
        };
        // Progress markers may follow only this reply.
        control.ticker.iter_mut().for_each(Ticker::start);
        Ok(control.send(&reply).await?)
    }

    /// Runs between commands. Answers an FTPS client that finishes the handshake of its data connection
    /// before it sends the transfer command, and closes a port that no transfer has come to use.
    pub(super) async fn watch_port(
        &mut self,
        security: &LinkSecurity,
        stall_timeout: Duration,
    ) -> Infallible {
        if let Some(since) = self.unused_since {
            let expiry = since + UNUSED_PORT_TIME.min(stall_timeout);
            // Both arms end only at `expiry`. The next command cancels this call before that.
            match security.for_early_handshake() {
                Some(security) => _ = timeout_at(expiry, self.channels.accept_early(security)).await,
                None => sleep_until(expiry).await,
            }
            self.close();
        }
        std::future::pending().await
    }

    pub(crate) fn close(&mut self) {
        (self.delayed, self.unused_since, self.nodes) = (None, None, None);
        self.channels.close();
    }

    /// Closes everything before a command that sets a new address. After EPSV ALL, refuses any but EPSV.
    pub(crate) fn reset(&mut self, is_epsv: bool) -> Outcome<()> {
        self.close();
        if self.is_epsv_only && !is_epsv {
            return Err(refuse(503, "After EPSV ALL, only EPSV sets up a data connection."));
        }
        Ok(())
    }

    /// Notes a failed transfer. Clients connect and send without waiting for 150, so whatever
    /// waits at the data port must not reach the next one.
    pub(crate) fn note_failure(&mut self) {
        self.has_stale_port = self.channels.targets().is_empty();
    }

    /// Closes the port of a failed transfer. Call it before the next command and no sooner: a client
    /// that sees its data connection break first reports that instead of the reply.
    pub(crate) fn close_after_failure(&mut self) {
        if std::mem::take(&mut self.has_stale_port) {
            self.close();
        }
    }

    /// Refuses a transfer in `direction` if no connection could be made for it.
    pub(super) fn check(&self, direction: Direction) -> Result<(), ChannelError> {
        match (self.delayed, self.channels.mode(), direction) {
            (None, ..) => self.channels.check(direction),
            // In MODE E the sender connects, and with a delayed PASV this server is to listen.
            (_, Mode::Extended, Direction::Send) => Err(ChannelError::SenderMustConnect),
            _ => Ok(()),
        }
    }

    /// Takes the data nodes out for a transfer of a file in `direction`, if they were set up for that.
    /// The transfer puts them back if it succeeds.
    pub(crate) fn take_nodes(&mut self, direction: Direction) -> Option<DataNodes> {
        let is_extended = self.channels.mode() == Mode::Extended;
        self.nodes.take_if(|nodes| match direction {
            Direction::Send => !nodes.targets.is_empty() && is_extended,
            Direction::Receive => nodes.targets.is_empty(),
        })
    }

    /// Opens a port, and names it in a reply: 227 or 229 if `class` is 200, and 127 or 129 if it is 100.
    fn listen(&mut self, form: Passive, class: u16) -> Outcome {
        let bound = self.channels.listen(self.local);
        let port = bound.map_err(|error| refuse(425, format!("Cannot open a data port: {error}")))?.port();
        self.unused_since = Some(Instant::now());
        // For IPv4 this is the `h1,h2,h3,h4,p1,p2` of PASV too.
        let own = address::of_stripe(SocketAddr::new(self.advertised, port));
        Ok(match form {
            Passive::Pasv => Reply::new(class + 27, format!("Entering Passive Mode ({own})")),
            Passive::GetPut => Reply::new(class + 27, format!("PORT ({own})")),
            Passive::Epsv => Reply::new(class + 29, format!("Entering Extended Passive Mode (|||{port}|)")),
            Passive::Spas => Reply::with_items(class + 29, "Entering Striped Passive Mode.", [own]),
        })
    }
}
