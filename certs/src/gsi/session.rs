//! One TLS connection in either role, with its buffers and without I/O.

use std::sync::Arc;

use gsi_rustls::crypto::cipher::OutboundPlain;
use gsi_rustls::enums::ProtocolVersion;
use gsi_rustls::{ClientSide, Connection, ServerSide, Tcp, TlsInputBuffer};

use super::verifier::Verifier;
use crate::{ChainError, GsiError, Peer};

/// The most TLS bytes that may wait for the rest of their record or handshake message.
const MAX_INCOMPLETE: usize = 96 << 10;

pub(super) enum Side {
    Client(Connection<ClientSide, Tcp>),
    Server(Connection<ServerSide, Tcp>),
}

/// The two sides have the same methods, but no trait in common.
macro_rules! either {
    ($side:expr, $connection:ident => $body:expr) => {
        match $side {
            Side::Client($connection) => $body,
            Side::Server($connection) => $body,
        }
    };
}

pub(super) struct Session {
    side: Box<Side>,
    verifier: Arc<Verifier>,
    pub(super) input: Input,
    /// TLS bytes for the peer.
    pub(super) output: Vec<u8>,
}

impl Session {
    pub(super) fn new(side: Side, verifier: Arc<Verifier>, output: Vec<u8>) -> Self {
        Self { side: side.into(), verifier, input: Input::default(), output }
    }

    pub(super) fn is_handshaking(&self) -> bool {
        either!(&*self.side, connection => connection.is_handshaking())
    }

    pub(super) fn is_tls13(&self) -> bool {
        either!(&*self.side, connection => connection.protocol_version()) == Some(ProtocolVersion::TLSv1_3)
    }

    /// To be called once, when the handshake has ended.
    pub(super) fn take_peer(&self) -> Result<Peer, GsiError> {
        self.verifier.take_result().unwrap_or(Err(ChainError::Empty.into()))
    }

    /// Decrypts the buffered records in place, and hands each to `sink` until that returns false.
    pub(super) fn decrypt(&mut self, mut sink: impl FnMut(&[u8]) -> bool) -> Result<(), GsiError> {
        let outcome = either!(&mut *self.side, connection => {
            let mut records = connection.read_tls(&mut self.input, &mut self.output);
            loop {
                match records.next_payload() {
                    Some(Ok(payload)) if sink(payload.bytes()) => {}
                    Some(Ok(_)) => return Ok(()),
                    Some(Err(error)) => break Err(error),
                    None => break Ok(()),
                }
            }
        });
        match outcome {
            Ok(()) if self.input.len() > MAX_INCOMPLETE => {
                Err(GsiError::Protocol("a TLS message is too long"))
            }
            Ok(()) => Ok(()),
            Err(error) => {
                Err(self.verifier.take_result().and_then(Result::err).unwrap_or(GsiError::tls(error)))
            }
        }
    }

    /// Takes TLS bytes, and appends the plaintext of every record that they complete.
    pub(super) fn receive(&mut self, tls: &[u8], plaintext: &mut Vec<u8>) -> Result<(), GsiError> {
        self.input.space(tls.len())[..tls.len()].copy_from_slice(tls);
        self.input.advance(tls.len());
        self.decrypt(|bytes| {
            plaintext.extend_from_slice(bytes);
            true
        })
    }

    pub(super) fn send(&mut self, parts: &[&[u8]]) -> Result<(), GsiError> {
        either!(&mut *self.side, connection => connection.write(OutboundPlain::new(parts), &mut self.output))
            .map_err(GsiError::tls)
    }

    pub(super) fn send_close_notify(&mut self) -> Result<(), GsiError> {
        either!(&mut *self.side, connection => connection.send_close_notify(&mut self.output))
            .map_err(GsiError::tls)
    }

    pub(super) fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }
}

/// Received TLS bytes. Unlike rustls's own buffer, it takes large reads, and discards without copying.
#[derive(Default)]
pub(super) struct Input {
    bytes: Vec<u8>,
    start: usize,
    end: usize,
    closed: bool,
}

impl Input {
    pub(super) fn len(&self) -> usize {
        self.end - self.start
    }

    /// Whether the peer has sent close_notify.
    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    /// Room for at least `size` more bytes; `advance` says how many were put there.
    pub(super) fn space(&mut self, size: usize) -> &mut [u8] {
        self.bytes.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.len());
        if self.bytes.len() < self.end + size {
            self.bytes.resize(self.end + size, 0);
        }
        &mut self.bytes[self.end..]
    }

    pub(super) fn advance(&mut self, size: usize) {
        self.end += size;
    }
}

impl TlsInputBuffer for Input {
    fn slice_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..self.end]
    }

    fn discard(&mut self, size: usize) {
        self.start += size;
    }

    fn received_close_notify(&mut self) {
        self.closed = true;
    }

    /// The stream judges the end of the connection itself.
    fn has_seen_eof(&self) -> bool {
        false
    }
}
