//! The types of the arguments of commands, and how they are written.

use std::{fmt, net::SocketAddrV4, ops::Range};

use crate::address::host_port;

/// The argument of TYPE.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TransferType {
    /// Lines of text.
    Ascii,
    /// Bytes as they are.
    #[default]
    Image,
}

/// The argument of MODE.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// One connection, whose end is the end of the file.
    #[default]
    Stream,
    /// MODE E: blocks with offsets, on any number of connections.
    Extended,
}

/// The argument of DCAU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DataAuth {
    /// `N`: data connections are not authenticated.
    None,
    /// `A`: both ends prove that they act for the user who logged in.
    SameUser,
}

/// The argument of PROT.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protection {
    /// `C`: data travels as it is.
    #[default]
    Clear,
    /// `S`: data cannot be changed. It is encrypted too, since TLS offers nothing less.
    Safe,
    /// `P`: data is encrypted.
    Private,
}

/// The argument of REST: what the receiver holds already.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Restart {
    /// All before this offset.
    Offset(u64),
    /// These ranges, as 111 markers gave them.
    Ranges(Vec<Range<u64>>),
}

/// What ERET makes of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RetrieveModule {
    /// `P`: a part of it. Block offsets and restart ranges count from the start of the part.
    Partial {
        /// The first byte.
        offset: u64,
        /// The number of bytes.
        length: u64,
    },
}

/// What ESTO does with the data.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreModule {
    /// `A`: writes it over the file. Block offsets and markers count from `offset`.
    Adjusted {
        /// Where the data starts.
        offset: u64,
    },
}

/// How a file is dealt out to the hosts of a striped receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StripeLayout {
    /// One part of equal length for each.
    Partitioned,
    /// Blocks of this many bytes, in turn.
    Blocked(u64),
}

/// The arguments of GET and PUT (GFD.47), which set up the data channel and start the transfer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// The file.
    pub path: String,
    /// `pasv`: the server listens, and gives its address in a 127 reply.
    pub passive: bool,
    /// `port`: the server connects to this address.
    pub port: Option<SocketAddrV4>,
    /// `mode`: as the MODE command.
    pub mode: Option<Mode>,
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "path={};", self.path)?;
        if let Some(mode) = self.mode {
            f.write_str(if mode == Mode::Stream { "mode=S;" } else { "mode=E;" })?;
        }
        match self.port {
            Some(port) => write!(f, "port={};", host_port(port)),
            None => f.write_str(if self.passive { "pasv;" } else { "" }),
        }
    }
}

impl fmt::Display for Restart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Offset(offset) => write!(f, "{offset}"),
            Self::Ranges(ranges) if ranges.is_empty() => f.write_str("0-0"),
            Self::Ranges(ranges) => {
                let ranges: Vec<_> =
                    ranges.iter().map(|range| format!("{}-{}", range.start, range.end)).collect();
                f.write_str(&ranges.join(","))
            }
        }
    }
}

impl fmt::Display for RetrieveModule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Partial { offset, length } => write!(f, "P {offset} {length}"),
        }
    }
}

impl fmt::Display for StoreModule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Adjusted { offset } => write!(f, "A {offset}"),
        }
    }
}

impl fmt::Display for StripeLayout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Partitioned => f.write_str("StripeLayout=Partitioned;"),
            Self::Blocked(size) => write!(f, "StripeLayout=Blocked;BlockSize={size};"),
        }
    }
}
