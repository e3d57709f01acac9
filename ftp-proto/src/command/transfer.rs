//! The arguments of REST, ERET, ESTO, GET and PUT.

use std::{
    fmt,
    net::{SocketAddr, SocketAddrV4},
    ops::Range,
};

use nom::{
    Parser,
    branch::alt,
    character::complete::{char, space0, space1, u64},
    combinator::{all_consuming, opt, value, verify},
    multi::separated_list1,
    sequence::{preceded, separated_pair, terminated},
};

use super::{
    Command, Mode,
    parse::{Parsed, text, word},
};
use crate::address::{host_port, parse_extended, parse_host_port};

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

pub(super) fn restart(input: &str) -> Parsed<'_, Restart> {
    let range = verify(separated_pair(u64, char('-'), u64), |(start, end)| start <= end);
    let ranges = separated_list1((char(','), space0), range.map(|(start, end)| start..end));
    alt((ranges.map(Restart::Ranges), u64.map(Restart::Offset))).parse(input)
}

pub(super) fn partial_retrieve(input: &str) -> Parsed<'_> {
    (u64, preceded(space1, u64), preceded(char(' '), text))
        .map(|(offset, length, path)| Command::Eret {
            module: RetrieveModule::Partial { offset, length },
            path,
        })
        .parse(input)
}

pub(super) fn adjusted_store(input: &str) -> Parsed<'_> {
    separated_pair(u64, char(' '), text)
        .map(|(offset, path)| Command::Esto { module: StoreModule::Adjusted { offset }, path })
        .parse(input)
}

pub(super) fn addresses(input: &str) -> Parsed<'_, Vec<SocketAddr>> {
    separated_list1(space1, alt((parse_host_port.map(SocketAddr::V4), parse_extended))).parse(input)
}

/// Clients do not escape a `;` in the path, so the other parameters are taken off both ends.
pub(super) fn request(input: &str) -> Parsed<'_, Request> {
    let mut request = Request::default();
    let mut rest = input.strip_suffix(';').unwrap_or(input);
    while let Some((_, after)) = rest.split_once(';').filter(|(first, _)| request.take(first)) {
        rest = after;
    }
    while let Some((before, _)) = rest.rsplit_once(';').filter(|(_, last)| request.take(last)) {
        rest = before;
    }
    let is_path = |path: &String| {
        ![";mode=", ";cksum=", ";port="].iter().any(|key| path.to_ascii_lowercase().contains(key))
    };
    preceded(alt((word("path="), word("file="))), verify(text, is_path))
        .map(|path| Request { path, ..request.clone() })
        .parse(rest)
}

impl Request {
    /// Notes `parameter`, if it is one that has not been given yet.
    fn take(&mut self, parameter: &str) -> bool {
        let has_endpoint = self.passive || self.port.is_some();
        let port = all_consuming(preceded(word("port="), parse_host_port)).parse(parameter);
        let modes = alt((value(Mode::Stream, word("S")), value(Mode::Extended, word("E"))));
        let mode = all_consuming(terminated(preceded(word("mode="), modes), opt(space1))).parse(parameter);
        match (port, mode) {
            (Ok((_, port)), _) if !has_endpoint => self.port = Some(port),
            (_, Ok((_, mode))) if self.mode.is_none() => self.mode = Some(mode),
            _ if !has_endpoint && parameter.eq_ignore_ascii_case("pasv") => self.passive = true,
            _ => return false,
        }
        true
    }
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
