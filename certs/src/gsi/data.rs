//! The handshake on a data connection.

use std::io;
use std::time::SystemTime;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::config::Endpoint;
use super::session::Session;
use super::verifier::ExpectedPeer;
use super::{ACCEPTED, NO_DELEGATION};
use crate::{CertificateDer, Credential, Dn, GsiError, TlsStream, TlsVersions, TrustStore};

const RECORD_HEADER: usize = 5;
/// The content types of TLS records: change cipher spec, alert, handshake and application data.
const CONTENT_TYPES: std::ops::RangeInclusive<u8> = 20..=23;

/// Which end of a data connection this is, whichever way the data flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// This end opened the TCP connection.
    Initiator,
    /// This end accepted it.
    Acceptor,
}

/// Authenticates the data connections of one login. Cheap to clone.
///
/// Handshakes wait for as long as the peer takes: give them a timeout.
#[derive(Clone, Debug)]
pub struct DataSecurity {
    endpoint: Endpoint,
    expected: Dn,
}

impl DataSecurity {
    /// Presents `credential`, and requires the same identity of the peer (`DCAU A`).
    pub fn new(credential: &Credential, trust: &TrustStore, versions: TlsVersions) -> Result<Self, GsiError> {
        Ok(Self {
            endpoint: Endpoint::new(credential, trust, versions)?,
            expected: credential.identity().clone(),
        })
    }

    /// Presents the credential of a `DCSC P` command, and requires its identity of the peer.
    ///
    /// `pem` holds a certificate, its key and its chain. CAs in that chain are trusted beside `trust`,
    /// and a self-signed certificate is accepted from a peer that presents the very same one.
    pub fn from_context(pem: &[u8], trust: &TrustStore, versions: TlsVersions) -> Result<Self, GsiError> {
        let credential =
            Credential::from_pem(pem).map_err(|error| GsiError::DataCredential(error.to_string()))?;
        Self::new(&credential, &trust.extended_by(&credential), versions)
    }

    /// Requires this identity of the peer instead (`DCAU S`).
    #[must_use]
    pub fn expecting(self, identity: Dn) -> Self {
        Self { expected: identity, ..self }
    }

    /// Validates the chain of a peer that has proven its key in a handshake of its own.
    pub fn check_peer(&self, chain: &[CertificateDer<'_>]) -> Result<(), GsiError> {
        let found = self.endpoint.trust.validate(chain, SystemTime::now())?.identity().clone();
        if found == self.expected {
            Ok(())
        } else {
            Err(GsiError::WrongPeer { expected: self.expected.clone(), found })
        }
    }

    pub(crate) fn credential(&self) -> &Credential {
        &self.endpoint.credential
    }

    /// `PROT C`: authenticates, and hands the stream back at its first byte of clear data.
    pub async fn authenticate<S>(&self, mut stream: S, role: Role) -> Result<S, GsiError>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let mut session = self.handshake(&mut stream, role).await?;
        if session.is_tls13() {
            exchange_byte(&mut session, &mut stream, ACCEPTED, role == Role::Acceptor).await?;
        }
        exchange_byte(&mut session, &mut stream, NO_DELEGATION, role == Role::Initiator).await?;
        Ok(stream)
    }

    /// `PROT S` and `PROT P`: authenticates, and encrypts all that follows.
    pub async fn protect<S>(&self, mut stream: S, role: Role) -> Result<TlsStream<S>, GsiError>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let session = self.handshake(&mut stream, role).await?;
        Ok(TlsStream::new(stream, session))
    }

    async fn handshake<S>(&self, stream: &mut S, role: Role) -> Result<Session, GsiError>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let expected = ExpectedPeer::Identity(self.expected.clone());
        let mut session = match role {
            Role::Initiator => self.endpoint.connect(expected)?,
            Role::Acceptor => self.endpoint.accept(expected)?,
        };
        send_output(&mut session, stream).await?;
        while session.is_handshaking() {
            if !receive_record(&mut session, stream).await?.is_empty() {
                return Err(GsiError::Protocol("data arrived before the handshake ended"));
            }
        }
        session.take_peer()?;
        Ok(session)
    }
}

async fn exchange_byte<S>(
    session: &mut Session,
    stream: &mut S,
    byte: &[u8],
    send: bool,
) -> Result<(), GsiError>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    if send {
        session.send(&[byte])?;
        return send_output(session, stream).await;
    }
    loop {
        match &receive_record(session, stream).await?[..] {
            [] => {}
            received if received == byte => return Ok(()),
            _ => {
                return Err(GsiError::Protocol(
                    "the peer expects another protection level on the data channel",
                ));
            }
        }
    }
}

/// Reads exactly one record, since clear data may follow it, and sends whatever answers it.
async fn receive_record<S>(session: &mut Session, stream: &mut S) -> Result<Vec<u8>, GsiError>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let mut record = vec![0; RECORD_HEADER];
    stream.read_exact(&mut record).await.map_err(failed)?;
    if !CONTENT_TYPES.contains(&record[0]) {
        return Err(GsiError::Protocol("the peer does not authenticate the data channel"));
    }
    record.resize(RECORD_HEADER + usize::from(u16::from_be_bytes([record[3], record[4]])), 0);
    stream.read_exact(&mut record[RECORD_HEADER..]).await.map_err(failed)?;
    let mut plaintext = Vec::new();
    let received = session.receive(&record, &mut plaintext);
    // After a refusal, the output is the alert that tells the peer.
    received.and(send_output(session, stream).await)?;
    if session.input.is_closed() {
        return Err(failed(io::ErrorKind::UnexpectedEof.into()));
    }
    Ok(plaintext)
}

async fn send_output(session: &mut Session, stream: &mut (impl AsyncWrite + Unpin)) -> Result<(), GsiError> {
    stream.write_all(&session.take_output()).await.map_err(failed)?;
    stream.flush().await.map_err(failed)
}

fn failed(error: io::Error) -> GsiError {
    GsiError::Io(match error.kind() {
        kind @ io::ErrorKind::UnexpectedEof => io::Error::new(kind, "the peer closed it"),
        _ => error,
    })
}
