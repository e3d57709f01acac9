//! Values as they are stored.

use std::time::{Duration, SystemTime};

use borsh::{BorshDeserialize, BorshSerialize};

pub(crate) fn to_bytes(value: &impl BorshSerialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(96);
    value.serialize(&mut bytes).expect("a Vec takes every write, and no record has 2^32 items");
    bytes
}

/// Microseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(crate) struct Timestamp(pub(crate) i64);

impl Timestamp {
    /// By this machine's clock. What the catalog stores or compares is by [`View::now`](crate::catalog::View::now).
    pub(crate) fn local_now() -> Self {
        SystemTime::now().into()
    }

    /// Zero if `earlier` is later.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }

    pub(crate) fn plus(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time.as_micros().try_into().unwrap_or(i64::MAX)))
    }
}

/// RFC 3339, in UTC and to the second.
impl std::fmt::Display for Timestamp {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.0}", jiff::Timestamp::from_microsecond(self.0).unwrap_or_default())
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let micros = |duration: Duration| i64::try_from(duration.as_micros()).unwrap_or(i64::MAX);
        Self(
            time.duration_since(SystemTime::UNIX_EPOCH)
                .map_or_else(|before| -micros(before.duration()), micros),
        )
    }
}

impl From<Timestamp> for SystemTime {
    fn from(Timestamp(micros): Timestamp) -> Self {
        let distance = Duration::from_micros(micros.unsigned_abs());
        if micros < 0 { Self::UNIX_EPOCH - distance } else { Self::UNIX_EPOCH + distance }
    }
}
