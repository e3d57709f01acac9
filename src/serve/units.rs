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
        crate::commands::arguments::bytes(text).map(Self)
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
