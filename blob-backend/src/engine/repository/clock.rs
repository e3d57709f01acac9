//! The time by which things expire. It follows the catalog's clock, but stands still for a day after that
//! has jumped, so that a wrong clock can be put right before it purges anything.

use std::time::{Duration, Instant};

use blobferry_dsi::{ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::Mutex;

use crate::{
    catalog::{Catalog, Durability, Space, Table, Txn},
    encoding::Timestamp,
};

const SAVED: Table<String, Reading> = Table::new(Space::Journal);
const KEY: &str = "clock";

/// The catalog's clock has jumped if it is this far from the value that the elapsed time predicts.
const JUMP: Duration = Duration::from_secs(60);
/// Expiry pauses for this long, so that an operator can notice a wrong clock. A gap of this length while no
/// server runs also counts as a jump, since the two look alike.
const PAUSE: Duration = Duration::from_hours(24);
/// How often a running server saves a reading.
pub(crate) const SAVE_INTERVAL: Duration = Duration::from_hours(1);

/// Kept in the catalog, so that a pause holds on all servers and across restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct Reading {
    time: Timestamp,
    pause: Option<Pause>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct Pause {
    stands_at: Timestamp,
    until: Timestamp,
}

impl Reading {
    /// The reading that follows this one, if the clock shows `now` where it should show `expected`.
    fn next(self, now: Timestamp, expected: Timestamp) -> Self {
        let is_long_stop = self.pause.is_none() && now.since(self.time) >= PAUSE;
        let jumped_from = if now.since(expected).max(expected.since(now)) >= JUMP {
            Some(expected)
        } else {
            (is_long_stop || self.time.since(now) >= JUMP).then_some(self.time)
        };
        let pause = match jumped_from {
            Some(from) => Some(Pause {
                stands_at: self.pause.map_or(from, |earlier| earlier.stands_at).min(now),
                until: now.plus(PAUSE),
            }),
            None => self.pause.filter(|pause| now < pause.until),
        };
        if pause == self.pause && now.since(self.time) < SAVE_INTERVAL {
            self
        } else {
            Self { time: now, pause }
        }
    }
}

/// Gives the time by which uploads, leases and deleted files expire.
pub(crate) struct Clock {
    catalog: Catalog,
    /// What the catalog's clock showed when this server last read it, and the instant of that reading.
    last_reading: Mutex<(Timestamp, Instant)>,
}

impl Clock {
    pub(crate) fn new(catalog: &Catalog) -> Result<Self> {
        Ok(Self { catalog: catalog.clone(), last_reading: Mutex::new((catalog.now()?, Instant::now())) })
    }

    /// The present time, for judging what has expired. After a jump of the clock it stands still for a while. Blocks.
    pub(crate) fn now_for_expiry(&self) -> Result<Timestamp> {
        let mut last = self.last_reading.lock();
        let saved = match self.catalog.read_blocking(|view| SAVED.get(view, &KEY.to_owned())) {
            Err(error) if error.kind() == ErrorKind::Damaged => None,
            saved => saved?,
        };
        let (now, instant) = (self.catalog.now()?, Instant::now());
        let first = Reading { time: now, pause: None };
        let reading = saved.unwrap_or(first).next(now, last.0.plus(instant - last.1));
        let time = reading.pause.map_or(now, |pause| pause.stands_at.min(now));
        if saved != Some(reading) {
            if let Some(Pause { stands_at, until }) = reading.pause {
                tracing::warn!(
                    from = %saved.map_or(stands_at, |saved| saved.time), to = %now, %until,
                    "the clock has jumped, or no server has run for a day; expiry is paused"
                );
            }
            let save = move |txn: &mut Txn| {
                SAVED.put(txn, &KEY.to_owned(), &reading);
                Ok(())
            };
            // Expiry must work on a full catalog too. A jump that could not be saved is detected again next
            // time.
            if self.catalog.write(Durability::Synced, save).wait().is_err() {
                return Ok(time);
            }
        }
        *last = (now, instant);
        Ok(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes pairs of the hour shown and the hour expected, and gives the hour at which expiry stands after
    /// each.
    fn stands_at<const N: usize>(steps: [(u32, u32); N]) -> [Option<u64>; N] {
        let start = Timestamp::local_now();
        let at = |hours: u32| start.plus(Duration::from_hours(hours.into()));
        let mut reading = Reading { time: start, pause: None };
        steps.map(|(shown, expected)| {
            reading = reading.next(at(shown), at(expected));
            reading.pause.map(|pause| pause.stands_at.since(start).as_secs() / 3600)
        })
    }

    #[test]
    fn a_jump_of_the_clock_pauses_expiry_for_a_day() {
        assert_eq!(
            stands_at([(1, 1), (1002, 2), (1025, 1025), (1026, 1026)]),
            [None, Some(2), Some(2), None]
        );
    }

    #[test]
    fn a_long_stop_pauses_expiry_once() {
        assert_eq!(stands_at([(23, 23), (200, 200), (400, 400)]), [None, Some(23), None]);
    }

    #[test]
    fn a_pause_ends_a_day_after_the_clock_is_put_right() {
        assert_eq!(stands_at([(9000, 9000), (2, 2), (25, 25), (26, 26)]), [Some(0), Some(0), Some(0), None]);
    }
}
