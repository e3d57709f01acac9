//! Hashing and checking passwords, with Argon2id.

use std::sync::Arc;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use blobferry_dsi::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

/// The least cost that OWASP recommends for two passes.
const MEMORY_KIB: u32 = 19 << 10;
const PASSES: u32 = 2;
const MAX_MEMORY_KIB: u32 = 64 << 10;
const MAX_PASSES: u32 = 16;
const LENGTHS: std::ops::RangeInclusive<usize> = 8..=1024;

/// An Argon2id hash (version 19, one lane) with its parameters.
#[derive(Clone, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct PasswordHash {
    memory_kib: u32,
    passes: u32,
    salt: [u8; 16],
    hash: [u8; 32],
}

/// Checked in place of a hash that does not exist, so that the time does not reveal which accounts do.
const DECOY: PasswordHash =
    PasswordHash { memory_kib: MEMORY_KIB, passes: PASSES, salt: [0; 16], hash: [0; 32] };

/// Computes one hash at a time in one buffer, so that any number of logins takes one core and that memory.
#[derive(Clone, Default)]
pub(crate) struct Hasher(Arc<Mutex<Vec<Block>>>);

impl Hasher {
    pub(crate) async fn hash(&self, password: &str) -> Result<PasswordHash> {
        if !LENGTHS.contains(&password.len()) || password.contains(char::is_control) {
            return Err(Error::new(
                ErrorKind::Invalid,
                "a password has 8 to 1024 bytes, and no control character",
            ));
        }
        let mut new = DECOY;
        aws_lc_rs::rand::fill(&mut new.salt)
            .map_err(|_| Error::new(ErrorKind::Unavailable, "no random bytes"))?;
        new.hash = self.compute(password, &new).await?;
        Ok(new)
    }

    /// Takes as long without a stored hash as with one.
    pub(crate) async fn verify(&self, password: &str, stored: Option<&PasswordHash>) -> Result<bool> {
        let found = self.compute(password, stored.unwrap_or(&DECOY)).await?;
        Ok(stored.is_some_and(|stored| {
            aws_lc_rs::constant_time::verify_slices_are_equal(&found, &stored.hash).is_ok()
        }))
    }

    async fn compute(&self, password: &str, parameters: &PasswordHash) -> Result<[u8; 32]> {
        let damaged = || Error::new(ErrorKind::Damaged, "a password hash has impossible parameters");
        let params = Params::new(parameters.memory_kib, parameters.passes, 1, None).map_err(|_| damaged())?;
        if parameters.memory_kib > MAX_MEMORY_KIB || parameters.passes > MAX_PASSES {
            return Err(damaged());
        }
        let (password, salt, mut buffer) =
            (password.to_owned(), parameters.salt, self.0.clone().lock_owned().await);
        let hashing = tokio::task::spawn_blocking(move || {
            buffer.resize(params.block_count(), Block::new());
            let (argon2, mut hash) = (Argon2::new(Algorithm::Argon2id, Version::V0x13, params), [0; 32]);
            let done =
                argon2.hash_password_into_with_memory(password.as_bytes(), &salt, &mut hash, &mut buffer[..]);
            // What stays in the buffer would let a reader of memory test guesses cheaply.
            buffer.fill(Block::new());
            done.map(|()| hash)
        });
        hashing.await?.map_err(|_| damaged())
    }
}
