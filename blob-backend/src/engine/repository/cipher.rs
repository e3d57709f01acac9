//! Encrypts what is stored on the providers.
//!
//! The master key wraps one random data key, which the catalog and each provider keep, so changing the master
//! key rewrites no pack. Each chunk, pack index and journal object is sealed with AES-256-GCM under its own
//! derived key and a random nonce, so no key is used often enough for a nonce to repeat.

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use bytes::Bytes;

use crate::{encoding, master_key::MasterKey, provider::PackId, random::random_bytes};

const NONCE_LEN: usize = 12;
const TAG_LEN: usize = 16;
pub(crate) const OVERHEAD: usize = NONCE_LEN + TAG_LEN;

/// Says what is being encrypted. Bytes decrypt only under the subject that they were encrypted with.
#[derive(Clone, Copy, borsh::BorshSerialize)]
pub(crate) enum Subject {
    DataKey,
    Chunk(blobferry_chunker::ChunkId),
    Index(PackId),
    /// A journal object, identified by the hash of its name.
    Journal([u8; 16]),
    /// The secret that the servers share in the catalog.
    Secret,
}

#[derive(Clone)]
pub(crate) struct Cipher([u8; 32]);

impl Cipher {
    pub(crate) fn random() -> Self {
        Self(random_bytes())
    }

    /// Encrypts `clear`, and returns the nonce, the ciphertext and the tag.
    pub(crate) fn seal(&self, subject: Subject, clear: &[u8]) -> Bytes {
        let nonce: [u8; NONCE_LEN] = random_bytes();
        let mut sealed = Vec::with_capacity(clear.len() + OVERHEAD);
        sealed.extend_from_slice(&nonce);
        sealed.extend_from_slice(clear);
        let tag =
            self.aes(subject).encrypt_inout_detached(&nonce.into(), &[], (&mut sealed[NONCE_LEN..]).into());
        sealed.extend_from_slice(&tag.expect("GCM takes up to 64 GiB"));
        sealed.into()
    }

    /// Decrypts `sealed`. Returns `None` if it was changed, or sealed with another key or subject.
    pub(crate) fn open(&self, subject: Subject, sealed: &[u8]) -> Option<Bytes> {
        let (nonce, rest) = sealed.split_first_chunk::<NONCE_LEN>()?;
        let (ciphertext, tag) = rest.split_last_chunk::<TAG_LEN>()?;
        let mut clear = ciphertext.to_vec();
        self.aes(subject)
            .decrypt_inout_detached(&(*nonce).into(), &[], (&mut clear[..]).into(), &(*tag).into())
            .ok()?;
        Some(clear.into())
    }

    fn aes(&self, subject: Subject) -> Aes256Gcm {
        let key: [u8; 32] = blake3::keyed_hash(&self.0, &encoding::to_bytes(&subject)).into();
        Aes256Gcm::new(&key.into())
    }

    /// Encrypts this data key under `master`.
    pub(crate) fn wrap(&self, master: &MasterKey) -> Vec<u8> {
        Self(master.bytes()).seal(Subject::DataKey, &self.0).into()
    }

    /// Decrypts a data key. Returns `None` if another master key wrapped it.
    pub(crate) fn unwrap(master: &MasterKey, wrapped: &[u8]) -> Option<Self> {
        Self(master.bytes()).open(Subject::DataKey, wrapped)?[..].try_into().ok().map(Self)
    }
}
