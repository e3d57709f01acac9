//! The parsers that the arguments of all commands are built from.

use nom::{
    IResult, Parser,
    bytes::complete::take,
    combinator::{rest, verify},
};

use super::Command;

pub(super) type Parsed<'a, T = Command> = IResult<&'a str, T>;

/// Ignores ASCII case only. nom's `tag_no_case` folds Unicode, and can then cut inside a character.
pub(super) fn word<'a>(
    wanted: &str,
) -> impl Parser<&'a str, Output = &'a str, Error = nom::error::Error<&'a str>> {
    verify(take(wanted.len()), move |found: &str| found.eq_ignore_ascii_case(wanted))
}

pub(super) fn any_text(input: &str) -> Parsed<'_, String> {
    rest.map(String::from).parse(input)
}

pub(super) fn text(input: &str) -> Parsed<'_, String> {
    verify(any_text, |text: &str| !text.is_empty()).parse(input)
}
