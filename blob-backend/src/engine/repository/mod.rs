//! What identifies a repository and holds for all of it: format version, keys, counters and the expiry clock.

pub(crate) mod cipher;
pub(crate) mod clock;
pub(crate) mod settings;

pub(crate) use cipher::{Cipher, Subject};
pub(crate) use clock::LastReading;
pub(crate) use settings::{Counter, Identity, RepositoryId, ServerId};
