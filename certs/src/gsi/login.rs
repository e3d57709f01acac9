//! The control channel: the ADAT token exchange with delegation, then protected messages.

use std::fmt;

use x509_parser::asn1_rs::{self, Any, FromDer};

use super::config::Endpoint;
use super::session::Session;
use super::verifier::ExpectedPeer;
use super::{ACCEPTED, DELEGATE, NO_DELEGATION};
use crate::proxy::{self, PendingDelegation};
use crate::{Credential, GsiError, Peer, TlsVersions, TrustStore};

/// A login takes five tokens at most, unless the peer splits its flights.
const MAX_TOKENS: u32 = 16;
/// The largest certificate or request in a delegation.
const MAX_DELEGATION_MESSAGE: usize = 64 << 10;

/// The server's side of logins. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Acceptor(Endpoint);

impl Acceptor {
    pub(crate) fn trusting(mut self, trust: &TrustStore) -> Self {
        self.0.trust = trust.clone();
        self
    }

    /// Presents `credential`, and admits any chain that `trust` validates.
    pub fn new(credential: &Credential, trust: &TrustStore, versions: TlsVersions) -> Result<Self, GsiError> {
        Endpoint::new(credential, trust, versions).map(Self)
    }

    /// Starts one login, which waits for the client's first token.
    pub fn start(&self) -> Result<Handshake, GsiError> {
        Ok(Handshake::new(&self.0, self.0.accept(ExpectedPeer::Anyone)?, Stage::Accepting))
    }
}

/// The client's side of logins. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Initiator {
    endpoint: Endpoint,
    delegate: bool,
}

impl Initiator {
    /// Presents `credential`, and delegates a limited proxy of it that lasts a week at most.
    pub fn new(credential: &Credential, trust: &TrustStore, versions: TlsVersions) -> Result<Self, GsiError> {
        Ok(Self { endpoint: Endpoint::new(credential, trust, versions)?, delegate: true })
    }

    /// Gives the server no proxy. It then cannot authenticate data channels.
    #[must_use]
    pub fn without_delegation(self) -> Self {
        Self { delegate: false, ..self }
    }

    /// Starts a login to `host`, a name or an address. The first step takes an empty token.
    pub fn start(&self, host: &str) -> Result<Handshake, GsiError> {
        let session = self.endpoint.connect(ExpectedPeer::Host(host.into()))?;
        Ok(Handshake::new(&self.endpoint, session, Stage::Connecting { delegate: self.delegate }))
    }
}

/// What to do after a token.
#[derive(Debug)]
pub enum Step {
    /// Send this token and pass the answer to the next step. It is empty only after half a flight.
    Continue(Vec<u8>),
    /// The peer is authenticated.
    Done {
        /// The initiator's last token, to be sent unless it is empty. An acceptor has none.
        token: Vec<u8>,
        /// Protects the messages that follow.
        context: Context,
    },
}

/// A login under way.
pub struct Handshake(Option<Exchange>);

impl Handshake {
    fn new(endpoint: &Endpoint, session: Session, stage: Stage) -> Self {
        Self(Some(Exchange { endpoint: endpoint.clone(), session, stage, message: Vec::new(), tokens: 0 }))
    }

    /// Takes the peer's token. If a server ends the login instead of asking for a proxy, pass an empty one.
    pub fn step(&mut self, token: &[u8]) -> Result<Step, GsiError> {
        let mut exchange = self.0.take().ok_or(GsiError::Protocol("the login is already over"))?;
        let outcome = exchange.advance(token)?;
        let token = exchange.session.take_output();
        let Some((peer, delegated)) = outcome else {
            self.0 = Some(exchange);
            return Ok(Step::Continue(token));
        };
        Ok(Step::Done {
            token,
            context: Context(Established { session: exchange.session, peer, delegated }.into()),
        })
    }
}

impl fmt::Debug for Handshake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handshake").finish_non_exhaustive()
    }
}

enum Stage {
    Accepting,
    AwaitingChoice(Peer),
    AwaitingProxy(Peer, Box<PendingDelegation>),
    Connecting { delegate: bool },
    AwaitingRequest(Peer),
}

struct Exchange {
    endpoint: Endpoint,
    session: Session,
    stage: Stage,
    /// Plaintext that the current stage has received.
    message: Vec<u8>,
    tokens: u32,
}

impl Exchange {
    /// Returns the peer and what it delegated once the login is complete.
    fn advance(&mut self, token: &[u8]) -> Result<Option<(Peer, Option<Credential>)>, GsiError> {
        self.tokens += 1;
        if self.tokens > MAX_TOKENS {
            return Err(GsiError::Protocol("the login takes more than 16 tokens"));
        }
        self.session.receive(token, &mut self.message)?;
        if self.message.len() > MAX_DELEGATION_MESSAGE {
            return Err(GsiError::Protocol("a delegation message is larger than 64 KiB"));
        }
        if self.session.is_handshaking() {
            return Ok(None);
        }
        let tls13 = self.session.is_tls13();
        self.stage = match (&self.stage, &self.message[..]) {
            (Stage::Accepting, []) => {
                if tls13 {
                    self.session.send(&[ACCEPTED])?;
                }
                Stage::AwaitingChoice(self.session.take_peer()?)
            }
            (Stage::AwaitingChoice(_), []) => return Ok(None),
            (Stage::AwaitingChoice(peer), NO_DELEGATION) => return Ok(Some((peer.clone(), None))),
            (Stage::AwaitingChoice(peer), DELEGATE) => {
                let (pending, request) = PendingDelegation::start()?;
                self.session.send(&[&request])?;
                Stage::AwaitingProxy(peer.clone(), pending.into())
            }
            (Stage::AwaitingRequest(peer), _) if token.is_empty() => return Ok(Some((peer.clone(), None))),
            (Stage::AwaitingProxy(..) | Stage::AwaitingRequest(_), der) if is_cut_short(der) => {
                return Ok(None);
            }
            (Stage::AwaitingProxy(peer, pending), answer) => {
                return Ok(Some((peer.clone(), Some(pending.finish(answer, peer, &self.endpoint.trust)?))));
            }
            (Stage::Connecting { .. }, []) if tls13 => return Ok(None),
            (&Stage::Connecting { delegate }, greeting) if greeting == if tls13 { ACCEPTED } else { &[] } => {
                let peer = self.session.take_peer()?;
                self.session.send(&[if delegate { DELEGATE } else { NO_DELEGATION }])?;
                if !delegate {
                    return Ok(Some((peer, None)));
                }
                Stage::AwaitingRequest(peer)
            }
            (Stage::AwaitingRequest(peer), request) => {
                self.session.send(&[&proxy::answer_request(&self.endpoint.credential, request)?])?;
                return Ok(Some((peer.clone(), None)));
            }
            _ => return Err(GsiError::Protocol("unexpected data after the TLS handshake")),
        };
        self.message.clear();
        Ok(None)
    }
}

fn is_cut_short(der: &[u8]) -> bool {
    matches!(Any::from_der(der), Err(asn1_rs::Err::Incomplete(_)))
}

/// A finished login. ENC and MIC messages are wrapped alike: both are TLS records.
pub struct Context(Box<Established>);

struct Established {
    session: Session,
    peer: Peer,
    delegated: Option<Credential>,
}

impl Context {
    /// Who is at the other end.
    pub fn peer(&self) -> &Peer {
        &self.0.peer
    }

    /// The proxy that the client delegated to this acceptor, if any.
    pub fn delegated(&self) -> Option<&Credential> {
        self.0.delegated.as_ref()
    }

    /// Encrypts a message. Tokens must be sent in the order in which they were made.
    pub fn wrap(&mut self, message: &[u8]) -> Result<Vec<u8>, GsiError> {
        self.0.session.send(&[message])?;
        Ok(self.0.session.take_output())
    }

    /// Decrypts a token. A record that it leaves incomplete is finished by the next one.
    pub fn unwrap(&mut self, token: &[u8]) -> Result<Vec<u8>, GsiError> {
        let mut message = Vec::with_capacity(token.len());
        self.0.session.receive(token, &mut message)?;
        if message.is_empty() && self.0.session.input.is_closed() {
            return Err(GsiError::Protocol("the peer has closed the security context"));
        }
        Ok(message)
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("peer", self.peer().identity()).finish_non_exhaustive()
    }
}
