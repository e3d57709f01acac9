//! DCAU, DCSC, PBSZ and PROT: what the peer of a data connection must prove, and whether data is encrypted.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use blobferry_access::AddressRules;
use blobferry_certs::{Credential, DataSecurity, Dn, TlsVersions, TrustStore};
use blobferry_ftp_proto::{
    Command, DataAuth, Protection, Reply,
    data::{Channels, Direction, Gsi, Security, Unauthenticated},
};

use super::{ftps::DataGuard, gate::Gate};
use crate::{
    control::Mechanism,
    failure::{Outcome, refuse},
};

/// What the login has settled about security.
pub(crate) struct Negotiated {
    pub(crate) mechanism: Mechanism,
    /// From a PROT before the login.
    pub(crate) protection: Protection,
    /// The proxy certificate that a GSI client has given the server, to present on data connections.
    pub(crate) delegated: Option<Credential>,
}

/// The security settings of a session's data connections.
pub(crate) struct LinkSecurity {
    rules: AddressRules,
    trust: TrustStore,
    mechanism: Mechanism,
    delegated: Option<Credential>,
    auth: DataAuth,
    protection: Protection,
    /// From `DCAU S`: who the peer must be, in place of the user.
    subject: Option<Dn>,
    /// From DCSC, parsed and as PEM. It takes the place of the delegated credential.
    context: Option<(DataSecurity, Vec<u8>)>,
    /// What was last put into effect. Doing that again would close the connections that are kept for reuse.
    applied: Option<(DataAuth, Protection, Direction)>,
}

impl LinkSecurity {
    pub(crate) fn new(
        Negotiated { mechanism, protection, delegated }: Negotiated,
        rules: AddressRules,
        trust: TrustStore,
    ) -> Self {
        // Globus clients assume DCAU A of a server whose FEAT lists DCAU.
        let auth = if matches!(mechanism, Mechanism::Gsi) { DataAuth::SameUser } else { DataAuth::None };
        Self {
            rules,
            trust,
            mechanism,
            delegated,
            auth,
            protection,
            subject: None,
            context: None,
            applied: None,
        }
    }

    pub(crate) fn dcau(&mut self, auth: DataAuth) -> Reply {
        self.auth = auth;
        if self.subject.take().is_some() {
            self.applied = None;
        }
        Reply::new(200, "Data channel authentication set.")
    }

    pub(crate) fn pbsz(&self, size: u32) -> Outcome {
        self.mechanism.pbsz(size)
    }

    pub(crate) fn prot(&mut self, protection: Protection) -> Outcome {
        self.mechanism.prot(protection).inspect(|_| self.protection = protection)
    }

    pub(crate) fn dcau_subject(&mut self, subject: &str) -> Outcome {
        let subject = subject.parse().map_err(|error| refuse(501, format!("Invalid argument: {error}")))?;
        let reply = self.dcau(DataAuth::SameUser);
        (self.subject, self.applied) = (Some(subject), None);
        Ok(reply)
    }

    pub(crate) fn dcsc(&mut self, pem: Option<&[u8]>) -> Outcome {
        let parse = |pem: &[u8]| {
            DataSecurity::from_context(pem, &self.trust, TlsVersions::default())
                .map(|context| (context, pem.to_vec()))
        };
        let context = pem.map(parse).transpose();
        self.context =
            context.map_err(|error| refuse(501, format!("Cannot use the data credential: {error}")))?;
        self.applied = None;
        Ok(Reply::new(200, "Data channel security context set."))
    }

    pub(crate) fn client(&self) -> IpAddr {
        self.rules.client()
    }

    pub(super) fn is_gsi(&self) -> bool {
        matches!(self.mechanism, Mechanism::Gsi)
    }

    pub(super) fn is_encrypted(&self) -> bool {
        self.protection != Protection::Clear
    }

    /// Refuses addresses that the server must not connect to under the present settings.
    pub(super) fn check_targets(&self, targets: &[SocketAddr]) -> Outcome<()> {
        Ok(self.rules.check_targets(targets, self.auth != DataAuth::None)?)
    }

    /// The DCAU and PROT that are in force, for STAT.
    pub(super) fn status(&self) -> [Command; 2] {
        [Command::Dcau(self.auth), Command::Prot(self.protection)]
    }

    /// The commands that give a data node the same settings, and the user's credential.
    pub(super) fn commands_for_node(&self) -> [Command; 3] {
        let from_dcsc = self.context.as_ref().map(|(_, pem)| pem.clone());
        let credential = from_dcsc.or_else(|| self.delegated.as_ref().map(Credential::to_pem));
        let subject = self.subject.as_ref().map(|subject| Command::DcauSubject(subject.to_string()));
        [
            Command::Dcsc(credential.filter(|_| self.auth != DataAuth::None)),
            subject.unwrap_or(Command::Dcau(self.auth)),
            Command::Prot(self.protection),
        ]
    }

    /// Puts the settings into effect for a transfer in `direction`.
    pub(super) fn apply(&mut self, channels: &mut Channels, direction: Direction) -> Outcome<()> {
        self.check_targets(channels.targets())?;
        let wanted = Some((self.auth, self.protection, direction));
        if self.applied != wanted {
            channels.set_security(self.gate(direction)?);
            self.applied = wanted;
        }
        Ok(())
    }

    /// What secures a connection whose handshake comes before the transfer command. `None` unless this is
    /// an FTPS session with encrypted data: only those clients wait for the handshake first.
    pub(super) fn for_early_handshake(&self) -> Option<Arc<dyn Security>> {
        let is_ftps = matches!(self.mechanism, Mechanism::Ftps(_)) && self.is_encrypted();
        // With a handshake, the direction makes no difference.
        is_ftps.then(|| self.gate(Direction::Receive).ok())?
    }

    fn gate(&self, direction: Direction) -> Outcome<Arc<dyn Security>> {
        let is_authenticated = self.auth != DataAuth::None;
        Ok(Arc::new(Gate {
            inner: self.handshake()?,
            client: self.client(),
            admits_third_hosts: self.rules.admits_third_hosts(is_authenticated),
            has_handshake: is_authenticated || self.is_encrypted(),
            peer_sends: direction == Direction::Receive,
        }))
    }

    fn handshake(&self) -> Outcome<Arc<dyn Security>> {
        if let Some(guard) = DataGuard::new(&self.mechanism, self.client(), self.auth, self.protection)? {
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
            (_, Some((context, _)), _) => context.clone(),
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
