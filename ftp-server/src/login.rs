//! From the greeting to 230: the GSI exchange (RFC 2228) or a TLS handshake (RFC 4217), then USER and PASS.

use std::{io, net::IpAddr};

use blobferry_access::{AccessControl, Audit, Connection, Identity, Login, LoginError, is_anonymous};
use blobferry_certs::{Credential, Handshake, Peer, Step};
use blobferry_ftp_proto::{Command, Protection, Reply};

use crate::{
    control::{Control, Mechanism},
    data::{Negotiated, parse_front_end_login},
    failure::{Disconnect, Failure, Outcome, refuse},
    info,
};

/// The name by which Globus clients ask for their first account in the grid-mapfile.
const DEFAULT_ACCOUNT: &str = ":globus-mapping:";
/// The names by which clients ask for FTPS.
const TLS_MECHANISMS: [&str; 3] = ["TLS", "TLS-C", "SSL"];
const ADVICE: &str = "Log in with AUTH GSSAPI or AUTH TLS first.";

/// What a successful login hands to the session.
pub(crate) struct LoggedIn {
    pub(crate) login: Login,
    pub(crate) negotiated: Negotiated,
    /// If a front end has logged in to use this server as a data node: the address of that server's client.
    pub(crate) front_end_client: Option<IpAddr>,
}

/// Logs the client in. A refused certificate or account ends the connection.
pub(crate) async fn log_in(
    control: &mut Control,
    access: &AccessControl,
    connection: &Connection,
) -> Result<LoggedIn, Disconnect> {
    let greeting = concat!("Blobferry ", env!("CARGO_PKG_VERSION"), " GridFTP server ready.");
    control.send(&Reply::new(220, greeting)).await?;
    let mut attempt = Attempt::default();
    let login = loop {
        match attempt.step(control, access, connection).await {
            Ok(Some(login)) => break login,
            Ok(None) => {}
            Err(Failure::Refused(reply) | Failure::GarbledTransfer(reply)) => control.send(&reply).await?,
            Err(Failure::Disconnect(disconnect)) => return Err(disconnect),
        }
    };
    control.end_at(login.revoked().clone());
    let name = login.principal().user.name();
    control.send(&Reply::new(230, format!("User {name} logged in."))).await?;
    let Attempt { mechanism, protection, delegated, front_end_client, .. } = attempt;
    Ok(LoggedIn { login, negotiated: Negotiated { mechanism, protection, delegated }, front_end_client })
}

/// What a client has said and proven so far.
#[derive(Default)]
struct Attempt {
    mechanism: Mechanism,
    protection: Protection,
    /// A GSI handshake that waits for the next ADAT.
    exchange: Option<Handshake>,
    /// The owner of a valid certificate.
    peer: Option<Peer>,
    delegated: Option<Credential>,
    /// From a USER that waits for its PASS.
    name: Option<String>,
    front_end_client: Option<IpAddr>,
}

impl Attempt {
    /// Answers one command. If that completes the login, the caller sends the reply.
    async fn step(
        &mut self,
        control: &mut Control,
        access: &AccessControl,
        connection: &Connection,
    ) -> Outcome<Option<Login>> {
        let command = control.next().await?;
        connection.note_request();
        let subject = self.peer.as_ref().map(|peer| peer.identity().as_str().to_owned());
        let log_in = async |mut identity: Identity| {
            identity.subject = subject;
            Ok(Some(access.log_in(connection, identity, Audit::EachRequest).await?))
        };
        let reply = match (command, &self.mechanism) {
            (Command::Auth(_) | Command::Adat(_), Mechanism::Gsi | Mechanism::Ftps(_)) => {
                Reply::new(503, "Already authenticated.")
            }
            (Command::Auth(name), _) => return self.auth(&name, control, access).await.map(|()| None),
            (Command::Adat(token), _) => return self.adat(token, control).await.map(|()| None),
            (Command::User(name), _) => match self.user(name, access).await? {
                None => Reply::new(331, "Send the password."),
                Some(identity) => return log_in(identity).await,
            },
            (Command::Pass(password), _) => {
                return log_in(self.pass(&password, access, connection).await?).await;
            }
            (Command::Pbsz(size), mechanism) => mechanism.pbsz(size)?,
            (Command::Prot(level), mechanism) => {
                mechanism.prot(level).inspect(|_| self.protection = level)?
            }
            (Command::Enc(_), Mechanism::Clear | Mechanism::Ftps(_)) => {
                Reply::new(503, "Send AUTH GSSAPI first.")
            }
            (command, Mechanism::Clear) => info::without_login(&command, ADVICE)?,
            (command, _) => info::without_login(&command, "Log in with USER first.")?,
        };
        control.send(&reply).await?;
        Ok(None)
    }

    async fn auth(&mut self, mechanism: &str, control: &mut Control, access: &AccessControl) -> Outcome<()> {
        (self.exchange, self.name) = (None, None);
        if mechanism.eq_ignore_ascii_case("GSSAPI") {
            self.exchange = Some(access.config().site.current().acceptor.start().map_err(incorrect)?);
            return Ok(control.send(&Reply::new(334, "Using GSSAPI; ADAT must follow.")).await?);
        }
        if !TLS_MECHANISMS.iter().any(|known| known.eq_ignore_ascii_case(mechanism)) {
            return Err(refuse(504, "Unknown security mechanism; use AUTH GSSAPI or AUTH TLS."));
        }
        control.send(&Reply::new(234, "Start the TLS handshake.")).await?;
        let session = control.start_tls(&access.config().site.current().credential).await?;
        self.peer = session.peer(&access.config().site.current().trust).map_err(incorrect)?;
        self.mechanism = Mechanism::Ftps(session);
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
                (self.mechanism, self.name, self.delegated) =
                    (Mechanism::Gsi, None, context.delegated().cloned());
                control.protect(context);
            }
        }
        Ok(())
    }

    /// `None` asks for a password.
    async fn user(&mut self, name: String, access: &AccessControl) -> Outcome<Option<Identity>> {
        self.name = None;
        let (authenticator, is_gsi) = (access.authenticator(), matches!(self.mechanism, Mechanism::Gsi));
        if let (Some(peer), Some((client, user)), true) = (&self.peer, parse_front_end_login(&name), is_gsi) {
            self.front_end_client = Some(client);
            return Ok(Some(authenticator.by_front_end(peer.identity(), user).await?));
        } else if let Some(peer) = &self.peer {
            // An FTP client that was given no name says that it is anonymous.
            let is_default = name == DEFAULT_ACCOUNT || (!is_gsi && is_anonymous(&name));
            match authenticator.by_certificate(peer, (!is_default).then_some(&name)).await {
                // Over FTPS, an account that the certificate does not open may still have a password.
                Err(LoginError::Refused(_)) if !is_gsi && !is_default => {}
                outcome => return Ok(Some(outcome?)),
            }
        } else if is_anonymous(&name) {
            anonymous(access)?;
        } else if matches!(self.mechanism, Mechanism::Clear) {
            // Refused here, the client never sends its password.
            return Err(refuse(530, format!("No password is taken in the clear. {ADVICE}")));
        }
        self.name = Some(name);
        Ok(None)
    }

    async fn pass(
        &mut self,
        password: &str,
        access: &AccessControl,
        connection: &Connection,
    ) -> Outcome<Identity> {
        let name = self.name.take().ok_or_else(|| refuse(503, "PASS must follow a USER that got 331."))?;
        if is_anonymous(&name) {
            return anonymous(access);
        }
        Ok(access.authenticator().by_password(connection, &name, password).await?)
    }
}

fn anonymous(access: &AccessControl) -> Outcome<Identity> {
    access
        .authenticator()
        .anonymous()
        .ok_or_else(|| refuse(530, format!("Anonymous access is off. {ADVICE}")))
}

/// Ends the connection because its handshake or certificate is bad.
fn incorrect(cause: impl std::fmt::Display) -> Failure {
    LoginError::Refused(cause.to_string()).into()
}
