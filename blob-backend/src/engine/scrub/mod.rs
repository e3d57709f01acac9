//! Checking everything that is stored, online and in memory that follows the damage.

pub(crate) mod damage;
mod recount;
mod scrubber;

pub(crate) use scrubber::Scrubber;
