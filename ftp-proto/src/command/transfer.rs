//! Parses the arguments of REST, ERET, ESTO, GET and PUT.

use std::net::SocketAddr;

use nom::{
    Parser,
    branch::alt,
    character::complete::{char, space0, space1, u64},
    combinator::{all_consuming, opt, value, verify},
    multi::separated_list1,
    sequence::{preceded, separated_pair, terminated},
};

use super::{
    Command, Mode, Request, Restart, RetrieveModule, StoreModule,
    combinators::{Parsed, text, word},
};
use crate::address::{parse_extended, parse_host_port};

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
    while let Some((_, after)) = rest.split_once(';').filter(|(first, _)| request.set_parameter(first)) {
        rest = after;
    }
    while let Some((before, _)) = rest.rsplit_once(';').filter(|(_, last)| request.set_parameter(last)) {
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
    /// Applies a `pasv`, `port=` or `mode=`. False if `parameter` is none of those, or repeats one.
    fn set_parameter(&mut self, parameter: &str) -> bool {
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
