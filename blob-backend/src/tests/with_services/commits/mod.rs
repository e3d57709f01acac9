//! Commits of two servers on PostgreSQL, in orders that the tests fix.

mod accounting;
mod anomalies;
mod faults;
mod pair;
mod relay;
mod retries;
mod round_trips;
