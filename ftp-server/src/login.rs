//! From the greeting to 230: the GSI exchange (RFC 2228) or a TLS handshake (RFC 4217), then USER and PASS.

mod admission;

use std::{io, sync::Arc};

use admission::Admission;
pub(crate) use blobferry_access::sessions::{SessionSlot, Sessions};
use blobferry_certs::{Credential, FtpsSession, Handshake, Peer, Step};
use blobferry_dsi::{Storage, User};
use blobferry_ftp_proto::{Command, Protection, Reply};

use crate::{
    accounts::is_anonymous,
    commands,
    control::Control,
    failure::{Disconnect, Failure, Outcome, dismiss, refuse},
    lobby::Connection,
    server::Shared,
};

/// The name by which Globus clients ask for their first account in the grid-mapfile.
const DEFAULT_ACCOUNT: &str = ":globus-mapping:";
/// The names by which clients ask for FTPS.
const TLS_MECHANISMS: [&str; 3] = ["TLS", "TLS-C", "SSL"];
const ADVICE: &str = "Log in with AUTH GSSAPI or AUTH TLS first.";

/// What a session knows of its user.
pub(crate) struct Login {
    pub(crate) user: User,
    pub(crate) storage: Arc<dyn Storage>,
    /// What the server presents on data channels.
    pub(crate) delegated: Option<Credential>,
    pub(crate) channel: Mechanism,
    /// From a PROT before the login.
    pub(crate) protection: Protection,
    pub(crate) slot: SessionSlot,
    /// The address of the client, if it is a front end that has logged in for that.
    pub(crate) front_end_client: Option<std::net::IpAddr>,
}

/// What protects the control connection.
#[derive(Clone, Default)]
pub(crate) enum Mechanism {
    #[default]
    Clear,
    Gsi,
    Ftps(FtpsSession),
}

impl Mechanism {
    pub(crate) fn pbsz(&self, size: u32) -> Outcome {
        match self {
            Self::Clear => Err(refuse(503, "PBSZ needs AUTH first.")),
            Self::Ftps(_) => Ok(Reply::new(200, "PBSZ=0")),
            Self::Gsi => Ok(Reply::new(200, format!("PBSZ={size}"))),
        }
    }

    /// The reply to PROT, if this channel allows that `level`.
    pub(crate) fn prot(&self, level: Protection) -> Outcome {
        if matches!(self, Self::Clear) && level != Protection::Clear {
            return Err(refuse(503, "PROT needs AUTH first."));
        }
        Ok(Reply::new(200, "Protection level set."))
    }
}

/// What a client has said and proven so far.
#[derive(Default)]
struct Attempt {
    channel: Mechanism,
    protection: Protection,
    exchange: Option<Handshake>,
    /// The owner of a valid certificate.
    peer: Option<Peer>,
    delegated: Option<Credential>,
    /// From a USER that waits for its PASS.
    name: Option<String>,
    wrong_passwords: u32,
    front_end_client: Option<std::net::IpAddr>,
}

/// Logs the client in. A refused certificate or account ends the connection.
pub(crate) async fn log_in(
    control: &mut Control,
    shared: &Shared,
    place: &Connection,
) -> Result<Login, Disconnect> {
    control
        .send(&Reply::new(220, concat!("Blobferry ", env!("CARGO_PKG_VERSION"), " GridFTP server ready.")))
        .await?;
    let mut attempt = Attempt::default();
    let admission = loop {
        match attempt.step(control, shared, place).await {
            Ok(Some(admission)) => break admission,
            Ok(None) => {}
            Err(Failure::Refused(reply) | Failure::GarbledTransfer(reply)) => control.send(&reply).await?,
            Err(Failure::Disconnect(disconnect)) => return Err(disconnect),
        }
    };
    let ((slot, storage), user) = (admission.enter(shared).await?, admission.user);
    place.leave();
    control.end_at(slot.eviction.clone());
    tracing::Span::current().record("user", user.name());
    tracing::info!(subject = attempt.peer.as_ref().map(|peer| peer.identity().as_str()), "logged in");
    control.send(&Reply::new(230, format!("User {} logged in.", user.name()))).await?;
    Ok(Login {
        user,
        storage,
        delegated: attempt.delegated,
        channel: attempt.channel,
        protection: attempt.protection,
        slot,
        front_end_client: attempt.front_end_client,
    })
}

impl Attempt {
    /// Answers one command, unless it completes the login.
    async fn step(
        &mut self,
        control: &mut Control,
        shared: &Shared,
        place: &Connection,
    ) -> Outcome<Option<Admission>> {
        let command = control.next().await?;
        place.note_command();
        let reply = match (command, &self.channel) {
            (Command::Auth(_) | Command::Adat(_), Mechanism::Gsi | Mechanism::Ftps(_)) => {
                Reply::new(503, "Already authenticated.")
            }
            (Command::Auth(mechanism), _) => {
                return self.auth(&mechanism, control, shared).await.map(|()| None);
            }
            (Command::Adat(token), _) => return self.adat(token, control).await.map(|()| None),
            (Command::User(name), _) => match self.user(name, shared).await? {
                None => Reply::new(331, "Send the password."),
                admission => return Ok(admission),
            },
            (Command::Pass(password), _) => return self.pass(&password, shared).await.map(Some),
            (Command::Pbsz(size), channel) => channel.pbsz(size)?,
            (Command::Prot(level), channel) => channel.prot(level).inspect(|_| self.protection = level)?,
            (Command::Enc(_), Mechanism::Clear | Mechanism::Ftps(_)) => {
                Reply::new(503, "Send AUTH GSSAPI first.")
            }
            (command, Mechanism::Clear) => commands::without_login(&command, ADVICE)?,
            (command, _) => commands::without_login(&command, "Log in with USER first.")?,
        };
        control.send(&reply).await?;
        Ok(None)
    }

    async fn auth(&mut self, mechanism: &str, control: &mut Control, shared: &Shared) -> Outcome<()> {
        (self.exchange, self.name) = (None, None);
        if mechanism.eq_ignore_ascii_case("GSSAPI") {
            self.exchange = Some(shared.config.site.current().acceptor.start().map_err(incorrect)?);
            return Ok(control.send(&Reply::new(334, "Using GSSAPI; ADAT must follow.")).await?);
        }
        if !TLS_MECHANISMS.iter().any(|known| known.eq_ignore_ascii_case(mechanism)) {
            return Err(refuse(504, "Unknown security mechanism; use AUTH GSSAPI or AUTH TLS."));
        }
        control.send(&Reply::new(234, "Start the TLS handshake.")).await?;
        let session = control.start_tls(&shared.config.site.current().credential).await?;
        self.peer = session.peer(&shared.config.site.current().trust).map_err(incorrect)?;
        self.channel = Mechanism::Ftps(session);
        Ok(())
    }

    async fn adat(&mut self, token: Vec<u8>, control: &mut Control) -> Outcome<()> {
        let mut handshake = self.exchange.take().ok_or_else(|| refuse(503, "Send AUTH GSSAPI first."))?;
        let stepping = tokio::task::spawn_blocking(move || (handshake.step(&token), handshake));
        let (step, handshake) = stepping.await.map_err(|error| Disconnect::from(io::Error::from(error)))?;
        match step.map_err(incorrect)? {
            Step::Continue(token) => {
                self.exchange = Some(handshake);
                control.send(&Reply::security_data(&token)).await?;
            }
            Step::Done { context, .. } => {
                control.send(&Reply::new(235, "GSSAPI authentication succeeded.")).await?;
                self.peer = Some(context.peer().clone());
                (self.channel, self.name, self.delegated) =
                    (Mechanism::Gsi, None, context.delegated().cloned());
                control.protect(context);
            }
        }
        Ok(())
    }

    /// `None` asks for a password.
    async fn user(&mut self, name: String, shared: &Shared) -> Outcome<Option<Admission>> {
        self.name = None;
        let is_gsi = matches!(self.channel, Mechanism::Gsi);
        if let (Some(peer), Some((client, user)), true) = (&self.peer, crate::node::acting_for(&name), is_gsi)
        {
            self.front_end_client = Some(client);
            return Ok(Some(Admission::by_front_end(shared, peer.identity(), user).await?));
        } else if let Some(peer) = &self.peer {
            // An FTP client that was given no name says that it is anonymous.
            let is_default = name == DEFAULT_ACCOUNT || (!is_gsi && is_anonymous(&name));
            match Admission::by_certificate(shared, peer, (!is_default).then_some(&name)).await? {
                Ok(admission) => return Ok(Some(admission)),
                Err(cause) if is_gsi || is_default => return Err(incorrect(cause).into()),
                Err(_) => {}
            }
        } else if is_anonymous(&name) {
            if !shared.config.anonymous {
                return Err(refuse(530, format!("Anonymous access is off. {ADVICE}")));
            }
        } else if matches!(self.channel, Mechanism::Clear) {
            // Refused here, the client never sends its password.
            return Err(refuse(530, format!("No password is taken in the clear. {ADVICE}")));
        }
        self.name = Some(name);
        Ok(None)
    }

    async fn pass(&mut self, password: &str, shared: &Shared) -> Outcome<Admission> {
        let name = self.name.take().ok_or_else(|| refuse(503, "PASS must follow a USER that got 331."))?;
        if is_anonymous(&name) {
            return Ok(Admission::anonymous());
        }
        if let Some(admission) = Admission::by_password(shared, &name, password).await? {
            return Ok(admission);
        }
        // Without the name, which may be a password that was typed in the wrong place.
        tracing::info!("wrong user name or password");
        self.wrong_passwords += 1;
        match shared.config.limits.login_attempts {
            limit if self.wrong_passwords < limit => {
                Err(refuse(530, "Login incorrect: wrong user name or password"))
            }
            limit => Err(incorrect(format!("a connection is limited to {limit} attempts")).into()),
        }
    }
}

/// gfal2 turns "Login incorrect" into EACCES.
fn incorrect(cause: impl std::fmt::Display) -> Disconnect {
    dismiss(530, format!("Login incorrect: {cause}"))
}
