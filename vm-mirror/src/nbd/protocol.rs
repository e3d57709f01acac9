//! What the handshake and the requests of a connection both need.

use std::io;

/// The longest read or write. Clients assume this much of a server that states no limit.
pub(super) const MAX_PAYLOAD: u32 = 32 << 20;

/// The client broke the protocol, so the connection must close.
pub(super) fn protocol_error(message: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}
