//! The identifiers of a repository and of one run of a server.

use borsh::{BorshDeserialize, BorshSerialize};

use super::cipher::Cipher;
use crate::random::random;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct RepositoryId(pub(crate) [u8; 16]);

/// One run of one server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct ServerId(u64);

crate::catalog::newtype_key!(ServerId);

#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) repository: RepositoryId,
    pub(crate) server: ServerId,
    /// Set if the packs and the journal are encrypted.
    pub(crate) cipher: Option<Cipher>,
}

impl Identity {
    pub(crate) fn new(repository: RepositoryId, cipher: Option<Cipher>) -> Self {
        Self { repository, server: ServerId(u64::from_le_bytes(random())), cipher }
    }
}

/// This process, in words for an operator.
pub(crate) fn server_name() -> String {
    format!("{} (process {})", rustix::system::uname().nodename().to_string_lossy(), std::process::id())
}
