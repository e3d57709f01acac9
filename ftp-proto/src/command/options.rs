//! The arguments of the form `key=value;key=value;`: those of OPTS and of SITE STORATTR.

use nom::{
    Parser,
    branch::alt,
    bytes::complete::{take_till1, take_while1},
    character::complete::{char, hex_digit1, one_of, space0, u32, u64},
    combinator::{eof, map_res, opt, value, verify},
    multi::{many0, many1},
    sequence::{delimited, preceded, terminated},
};

use super::{
    Command, StripeLayout,
    combinators::{Parsed, word},
};
use crate::time;

/// That of `StripeLayout=Blocked` without a `BlockSize`.
const DEFAULT_BLOCK_SIZE: u64 = 1 << 20;

/// One option. The last may lack its `;`.
fn option<'a, T>(
    parser: impl Parser<&'a str, Output = T, Error = nom::error::Error<&'a str>>,
) -> impl Parser<&'a str, Output = T, Error = nom::error::Error<&'a str>> {
    delimited(space0, parser, alt((word(";"), preceded(space0, eof))))
}

pub(super) fn markers(input: &str) -> Parsed<'_, u32> {
    option(preceded(word("markers="), u32)).parse(input)
}

pub(super) fn passive(input: &str) -> Parsed<'_> {
    option(preceded(word("AllowDelayed="), one_of("01")))
        .map(|flag| Command::OptsPasv { delayed: flag == '1' })
        .parse(input)
}

pub(super) fn facts(input: &str) -> Parsed<'_> {
    many0(terminated(take_till1(|c| c == ';' || c == ' ').map(String::from), opt(char(';'))))
        .map(Command::OptsMlst)
        .parse(input)
}

pub(super) fn recursive_listing(input: &str) -> Parsed<'_> {
    let (mut facts, mut continues, mut follows_links) = (Vec::new(), None, None);
    let either = |yes, no| alt((value(true, word(yes)), value(false, word(no))));
    let (rest, _) = many0(option(alt((
        preceded(word("onerror="), either("continue", "fail")).map(|flag| continues = Some(flag)),
        preceded(word("TraverseSymbolicLinks="), either("true", "false"))
            .map(|flag| follows_links = Some(flag)),
        take_till1(|c| "; =".contains(c)).map(|fact: &str| facts.push(fact.to_owned())),
    ))))
    .parse(input)?;
    Ok((rest, Command::OptsMlsr { facts, continues, follows_links }))
}

pub(super) fn retrieve(input: &str) -> Parsed<'_> {
    let (mut is_blocked, mut block_size, mut parallelism, mut seconds) = (None, None, None, None);
    let layouts = alt((value(true, word("Blocked")), value(false, word("Partitioned"))));
    // The least and the most streams are for servers that vary their number.
    let streams = terminated(u32, opt((char(','), u32, char(','), u32)));
    let (rest, _) = many0(alt((
        option(preceded(word("StripeLayout="), layouts)).map(|flag| is_blocked = Some(flag)),
        option(preceded(word("BlockSize="), verify(u64, |size| *size > 0)))
            .map(|size| block_size = Some(size)),
        option(preceded(word("Parallelism="), streams)).map(|count| parallelism = Some(count)),
        markers.map(|interval| seconds = Some(interval)),
    )))
    .parse(input)?;
    let layout = match (is_blocked, block_size) {
        (None, None) => None,
        (Some(false), _) => Some(StripeLayout::Partitioned),
        (_, size) => Some(StripeLayout::Blocked(size.unwrap_or(DEFAULT_BLOCK_SIZE))),
    };
    let command = match (layout, seconds) {
        (None, None) => Command::OptsRetr { parallelism: parallelism.unwrap_or(1) },
        _ => Command::OptsSend { layout, parallelism, markers: seconds },
    };
    Ok((rest, command))
}

pub(super) fn store_attributes(input: &str) -> Parsed<'_> {
    let (mut modified, mut md5) = (None, None);
    let time = map_res(take_while1(|c: char| c.is_ascii_digit() || c == '.'), time::parse);
    let (rest, _) = many1(option(alt((
        preceded(word("modify="), time).map(|time| modified = Some(time)),
        preceded((opt(word("x.")), word("checksum.md5=")), hex_digit1)
            .map(|digest: &str| md5 = Some(digest.to_owned())),
    ))))
    .parse(input)?;
    Ok((rest, Command::StorAttr { modified, md5 }))
}
