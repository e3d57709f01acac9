//! Scrub verifies everything that is stored while the store is in use. Its memory grows only with the damage.

pub(crate) mod damage;
mod recount;
mod scrubber;

pub(crate) use scrubber::Scrubber;
