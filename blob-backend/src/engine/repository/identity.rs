//! The identifiers of a repository and of one run of a server.

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use super::cipher::{Cipher, Subject};
use crate::random::random_bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct RepositoryId(pub(crate) [u8; 16]);

/// Identifies one run of one server.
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
        Self { repository, server: ServerId(u64::from_le_bytes(random_bytes())), cipher }
    }

    /// Encrypts the servers' shared secret if the store is encrypted, so that the database alone is not
    /// enough to log in and read everything.
    pub(crate) fn seal_secret(&self, clear: &[u8]) -> Vec<u8> {
        let cipher = self.cipher.as_ref();
        cipher.map_or_else(|| clear.to_vec(), |cipher| cipher.seal(Subject::Secret, clear).into())
    }

    pub(crate) fn open_secret(&self, stored: Vec<u8>) -> Result<Vec<u8>> {
        let Some(cipher) = &self.cipher else { return Ok(stored) };
        let damaged =
            || Error::new(ErrorKind::Damaged, "the secret that the servers share cannot be decrypted");
        cipher.open(Subject::Secret, &stored).map(Vec::from).ok_or_else(damaged)
    }
}

/// Names this host and process, for messages to an operator.
pub(crate) fn server_name() -> String {
    format!("{} (process {})", rustix::system::uname().nodename().to_string_lossy(), std::process::id())
}
