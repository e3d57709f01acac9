//! The wrapper around a backend's `Storage` that every protocol gets.
//!
//! `guard` has the steps that each call passes. The other files apply them to one trait each.

mod deltas;
mod files;
mod guard;
mod handles;
mod upkeep;
mod versioned;

pub(crate) use guard::GuardedStorage;
