//! What identifies a repository and holds for all of it: format version, keys, counters and the expiry clock.

pub(crate) mod advice;
pub(crate) mod cipher;
pub(crate) mod clock;
pub(crate) mod counters;
pub(crate) mod data_key;
pub(crate) mod identity;
pub(crate) mod settings;

pub(crate) use cipher::{Cipher, Subject};
pub(crate) use clock::Clock;
pub(crate) use counters::Counter;
pub(crate) use identity::{Identity, RepositoryId, ServerId};
