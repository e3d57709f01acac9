//! Times and sizes in flags, variables and the configuration file.

use std::{str::FromStr, time::Duration};

use serde::Deserialize;

/// A duration as people write it: `200ms`, `1h 30m`, `2 days`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Time(pub(crate) Duration);

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const ALLOWED: std::ops::RangeInclusive<Duration> =
            Duration::from_millis(1)..=Duration::from_hours(100 * 8760);
        let duration =
            text.parse().ok().map(|Age(duration)| duration).filter(|duration| ALLOWED.contains(duration));
        duration
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a time from 1ms to 36500d, such as 200ms, 5s or 10m"))
    }
}

impl TryFrom<String> for Time {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// A number of bytes as people write it: `65536`, `64KiB`, `1.5 GiB`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub(crate) struct Size(pub(crate) u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        bytes(text).map(Self)
    }
}

impl TryFrom<toml::Value> for Size {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse)
    }
}

/// A duration that may be zero: `0s`, `12h`, `30d`. A day has 24 hours.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Age(pub(crate) Duration);

impl FromStr for Age {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let span = text.trim().parse::<jiff::Span>();
        let duration = span.and_then(|span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()));
        let duration = duration.ok().and_then(|duration| duration.try_into().ok());
        duration.map(Self).ok_or_else(|| format!("{text:?} is not a time such as 0s, 12h or 30d"))
    }
}

impl TryFrom<String> for Age {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// A number of bytes as people write it: `65536`, `64KiB`, `1.5 GiB`.
pub(crate) fn bytes(text: &str) -> Result<u64, String> {
    let text = text.trim();
    if let Ok(exact) = text.parse() {
        return Ok(exact);
    }
    let size = text.parse::<bytesize::ByteSize>().map(|size| size.as_u64());
    let number = text.trim_end_matches(['b', 'B', ' ']).parse::<f64>();
    match size {
        // The library cuts off a fraction of a byte, and stops at the largest number.
        Ok(u64::MAX) => Err(format!("{text:?} is too large; a size is below 16EiB")),
        Ok(size) if number.is_ok_and(|number| number.fract() != 0.0) => {
            Err(format!("{text:?} is not a whole number of bytes; add a unit, as in {size}.5GiB"))
        }
        Ok(size) => Ok(size),
        Err(_) => Err(format!("{text:?} is not a size such as 4096, 32KiB or 64MiB")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fractional_bytes_and_oversized_sizes_are_refused() {
        for (text, size) in
            [("0", 0), (" 1.5 KiB", 1536), ("2B", 2), ("10MB", 10_000_000), ("15EiB", 15 << 60)]
        {
            assert_eq!(bytes(text), Ok(size));
        }
        for text in
            ["1.5B", "0.5 b", "1.5", "16EiB", "99999.5EiB", "99999999999999999999B", "-1", "1,5GiB", ""]
        {
            assert!(bytes(text).is_err(), "{text}");
        }
    }
}
