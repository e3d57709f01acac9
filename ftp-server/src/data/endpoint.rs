//! PASV, EPSV, SPAS, PORT, EPRT, SPOR, GET and PUT: who listens, and where.

use std::{
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use blobferry_ftp_proto::{
    DataAuth, Reply, Request, address,
    data::{Direction, QuicPath},
};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::DataLink;
use crate::{
    control::{Control, Ticker},
    failure::{Outcome, refuse},
};

/// Lower ports belong to system services, which no client may make the server talk to (RFC 2577).
const LOWEST_TARGET_PORT: u16 = 1024;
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

impl DataLink {
    pub(crate) fn opts_pasv(&mut self, delayed: bool) -> Reply {
        self.allows_delay = delayed;
        Reply::new(200, "Passive options set.")
    }

    pub(crate) fn epsv_all(&mut self) -> Reply {
        self.is_epsv_only = true;
        Reply::new(200, "Only EPSV is accepted from now on.")
    }

    pub(crate) fn epsv(&mut self, family: Option<u32>) -> Outcome {
        let own = if self.addresses.server.is_ipv4() { 1 } else { 2 };
        if family.is_some_and(|family| family != own) {
            return Err(refuse(522, format!("Network protocol not supported, use ({own})")));
        }
        self.passive(Passive::Epsv)
    }

    pub(crate) fn passive(&mut self, form: Passive) -> Outcome {
        self.reset(form == Passive::Epsv)?;
        if matches!(form, Passive::Pasv | Passive::GetPut) && self.advertised_host().is_ipv6() {
            return Err(refuse(522, "PASV cannot name an IPv6 address; use EPSV."));
        }
        if self.allows_delay || form == Passive::GetPut {
            // Globus clients read a delayed address only from a 127 reply.
            self.delayed = Some(if form == Passive::Spas { Passive::Pasv } else { form });
            return Ok(Reply::new(200, "The address follows the transfer command."));
        }
        self.listen(form, 200)
    }

    pub(crate) fn active(&mut self, targets: Vec<SocketAddr>) -> Outcome {
        self.reset(false)?;
        if targets.len() > self.max_stripes {
            return Err(refuse(501, format!("A transfer is limited to {} stripes.", self.max_stripes)));
        }
        self.check_targets(&targets)?;
        self.channels.connect_to_stripes(targets);
        Ok(Reply::new(200, "Data address set."))
    }

    pub(crate) fn use_quic(&mut self, path: QuicPath) {
        self.channels.use_quic(path);
        self.unused_since = Some(Instant::now());
    }

    /// The answer to GET and PUT has no form for an IPv6 address.
    pub(crate) fn offers_getput(&self) -> bool {
        self.policy.offer_getput && self.addresses.server.is_ipv4()
    }

    /// Applies the parameters of GET or PUT.
    pub(crate) fn request(&mut self, request: &Request) -> Outcome<()> {
        if let Some(mode) = request.mode {
            self.channels.set_mode(mode);
        }
        match request.port {
            Some(target) => self.active(vec![target.into()]).map(drop),
            None if request.passive => self.passive(Passive::GetPut).map(drop),
            None => Ok(()),
        }
    }

    /// Sends a delayed address, and the 1xx reply without which Globus clients hang or write an empty file.
    pub(crate) async fn open(&mut self, control: &mut Control, direction: Direction) -> Outcome<()> {
        control.stopping.admit_transfer()?;
        if let Some(form) = self.delayed.take() {
            control.send(&self.listen(form, 100)?).await?;
        }
        self.unused_since = None;
        let reply = if self.channels.is_cached(direction) {
            Reply::new(125, "Beginning transfer on the open data connections.")
        } else {
            Reply::new(150, "Beginning transfer.")
        };
        control.ticker.iter_mut().for_each(Ticker::start);
        Ok(control.send(&reply).await?)
    }

    /// Runs between commands. Answers an FTPS client that finishes the handshake of its data connection
    /// before it sends the transfer command, and closes a port that no transfer has come to use.
    pub(crate) async fn watch_port(&mut self, stall_timeout: Duration) -> Infallible {
        if let Some(since) = self.unused_since {
            let expiry = since + UNUSED_PORT_TIME.min(stall_timeout);
            match self.early_security() {
                Some(security) => _ = timeout_at(expiry, self.channels.accept_early(security)).await,
                None => sleep_until(expiry).await,
            }
            self.close();
        }
        std::future::pending().await
    }

    pub(crate) fn close(&mut self) {
        (self.delayed, self.unused_since, self.crew) = (None, None, None);
        self.channels.close();
    }

    /// Whether hosts other than the client's may take part without proving who they are.
    pub(super) fn trusts_third_hosts(&self) -> bool {
        self.policy.allow_third_hosts && !self.is_anonymous
    }

    pub(crate) fn check_targets(&self, targets: &[SocketAddr]) -> Outcome<()> {
        if targets.iter().any(|target| target.port() < LOWEST_TARGET_PORT) {
            return Err(refuse(504, format!("Permission denied: data ports start at {LOWEST_TARGET_PORT}.")));
        }
        if targets.iter().all(|target| target.ip().to_canonical() == self.addresses.client) {
            Ok(())
        } else if self.is_anonymous {
            Err(refuse(534, "Permission denied: anonymous users get no data connection to a third host."))
        } else if self.auth == DataAuth::None && !self.trusts_third_hosts() {
            Err(refuse(534, "Permission denied: a data connection to a third host needs DCAU A."))
        } else {
            Ok(())
        }
    }

    pub(crate) fn reset(&mut self, is_epsv: bool) -> Outcome<()> {
        self.close();
        if self.is_epsv_only && !is_epsv {
            return Err(refuse(503, "After EPSV ALL, only EPSV sets up a data connection."));
        }
        Ok(())
    }

    pub(crate) fn advertised_host(&self) -> IpAddr {
        self.policy
            .address
            .filter(|host| host.is_ipv4() == self.addresses.server.is_ipv4())
            .unwrap_or(self.addresses.server)
    }

    /// Opens a port, and names it in a reply of the class 100 or 200.
    fn listen(&mut self, form: Passive, class: u16) -> Outcome {
        let bound = self.channels.listen(self.addresses.server);
        let port = bound.map_err(|error| refuse(425, format!("Cannot open a data port: {error}")))?.port();
        self.unused_since = Some(Instant::now());
        let own = address::of_stripe(SocketAddr::new(self.advertised_host(), port));
        Ok(match form {
            Passive::Pasv => Reply::new(class + 27, format!("Entering Passive Mode ({own})")),
            Passive::GetPut => Reply::new(class + 27, format!("PORT ({own})")),
            Passive::Epsv => Reply::new(class + 29, format!("Entering Extended Passive Mode (|||{port}|)")),
            Passive::Spas => Reply::with_items(class + 29, "Entering Striped Passive Mode.", [own]),
        })
    }
}
