//! The time by which things expire.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::encoding::Timestamp;

/// The catalog's clock has jumped if it is this far from where the time gone by should have put it.
const JUMP: Duration = Duration::from_secs(60);
/// Time for an operator to notice a wrong clock.
const PAUSE: Duration = Duration::from_hours(24);

/// Follows the catalog's clock, but stands still for a day after that has jumped.
pub(super) struct ExpiryClock(Mutex<State>);

struct State {
    last_reading: (Timestamp, Instant),
    /// Where it stands, and since when.
    paused: Option<(Timestamp, Instant)>,
}

impl ExpiryClock {
    pub(super) fn starting_at(now: Timestamp) -> Self {
        Self(Mutex::new(State { last_reading: (now, Instant::now()), paused: None }))
    }

    /// `now` is what the catalog's clock shows at `instant`.
    pub(super) fn read(&self, now: Timestamp, instant: Instant) -> Timestamp {
        let mut state = self.0.lock();
        let (last, taken) = std::mem::replace(&mut state.last_reading, (now, instant));
        let expected = last.plus(instant.saturating_duration_since(taken));
        state.paused.take_if(|(_, since)| instant.saturating_duration_since(*since) >= PAUSE);
        if now.since(expected).max(expected.since(now)) >= JUMP {
            tracing::warn!(from = %expected, to = %now, "the clock has jumped; nothing more expires for a day");
            state.paused = Some((state.paused.map_or(expected, |(time, _)| time), instant));
        }
        state.paused.map_or(now, |(time, _)| time.min(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_of_the_clock_pauses_expiry_for_a_day() {
        let (time, hour) = (Timestamp::local_now(), Duration::from_hours(1));
        let clock = ExpiryClock::starting_at(time);
        let start = clock.0.lock().last_reading.1;
        let read = |shown: u32, gone_by: u32| clock.read(time.plus(hour * shown), start + hour * gone_by);
        assert_eq!(read(1, 1), time.plus(hour));
        assert_eq!([read(1002, 2), read(1025, 25)], [time.plus(hour * 2); 2]);
        assert_eq!(read(1026, 26), time.plus(hour * 1026));
    }
}
