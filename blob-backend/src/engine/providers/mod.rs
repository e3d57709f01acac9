//! The data providers of a repository, as a set: their records, their health, and placement on them.
//!
//! A pack's copies never change. A pack that has too few, or has one on a provider that is leaving, is
//! compacted like any other: its live chunks are verified and written into a new pack.

pub(crate) mod attach;
mod calls;
mod configured;
pub(crate) mod label;
pub(crate) mod location;
pub(crate) mod logged_packs;
mod manager;
mod member;
pub(crate) mod provider_table;

pub(crate) use calls::Wait;
pub(crate) use configured::ConfiguredProvider;
pub(crate) use manager::Providers;
pub(crate) use member::Member;
pub(crate) use provider_table::{MemberState, ProviderId, ProviderRecord};
