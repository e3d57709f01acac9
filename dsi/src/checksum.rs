use std::{
    fmt,
    ops::Range,
    str::FromStr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use aws_lc_rs::digest;
use futures::TryStreamExt;
use md5::Digest;

use crate::{Error, ErrorKind, Reader, Result, stream_range};

tokio::task_local! {
    /// Where [`digest_range`] counts its bytes, whichever implementation of `checksum` has called it.
    static DIGESTED: Arc<AtomicU64>;
}

/// A checksum that clients can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// MD5, the default of globus-url-copy.
    Md5,
    /// Adler-32, the usual choice with gfal2.
    Adler32,
    /// SHA-1.
    Sha1,
    /// SHA-256.
    Sha256,
    /// SHA-512.
    Sha512,
}

impl Algorithm {
    /// Every algorithm.
    pub const ALL: &[Self] = &[Self::Md5, Self::Adler32, Self::Sha1, Self::Sha256, Self::Sha512];

    /// The name used on the wire.
    pub fn name(self) -> &'static str {
        match self {
            Self::Md5 => "MD5",
            Self::Adler32 => "ADLER32",
            Self::Sha1 => "SHA1",
            Self::Sha256 => "SHA256",
            Self::Sha512 => "SHA512",
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Algorithm {
    type Err = Error;

    /// Ignores case and hyphens.
    fn from_str(text: &str) -> Result<Self> {
        let wanted = text.replace('-', "");
        Self::ALL.iter().copied().find(|known| known.name().eq_ignore_ascii_case(&wanted)).ok_or_else(|| {
            let known: Vec<_> = Self::ALL.iter().map(|known| known.name()).collect();
            Error::new(ErrorKind::Unsupported, format!("unknown checksum {text:?}; use {}", known.join(", ")))
        })
    }
}

/// A checksum being computed.
pub struct Hasher(State);

enum State {
    Md5(md5::Md5),
    Adler32(simd_adler32::Adler32),
    Sha(digest::Context),
}

impl Hasher {
    /// Starts with no bytes.
    pub fn new(algorithm: Algorithm) -> Self {
        Self(match algorithm {
            Algorithm::Md5 => State::Md5(md5::Md5::new()),
            Algorithm::Adler32 => State::Adler32(simd_adler32::Adler32::new()),
            Algorithm::Sha1 => State::Sha(digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY)),
            Algorithm::Sha256 => State::Sha(digest::Context::new(&digest::SHA256)),
            Algorithm::Sha512 => State::Sha(digest::Context::new(&digest::SHA512)),
        })
    }

    /// Runs `work`, such as a call of [`Storage::checksum`](crate::Storage::checksum), and meanwhile
    /// adds to `done` the bytes that [`digest_range`] goes through for it.
    pub async fn count_progress<T>(done: Arc<AtomicU64>, work: impl Future<Output = T>) -> T {
        DIGESTED.scope(done, work).await
    }

    /// Adds the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.0 {
            State::Md5(state) => state.update(bytes),
            State::Adler32(state) => state.write(bytes),
            State::Sha(state) => state.update(bytes),
        }
    }

    /// The digest in lower-case hexadecimal, padded to its full width.
    pub fn finish(self) -> String {
        match self.0 {
            State::Md5(state) => hex::encode(state.finalize()),
            State::Adler32(state) => format!("{:08x}", state.finish()),
            State::Sha(state) => hex::encode(state.finish()),
        }
    }
}

/// Computes [`Storage::checksum`](crate::Storage::checksum) by reading the bytes.
pub async fn digest_range(
    reader: Arc<dyn Reader>,
    algorithm: Algorithm,
    range: Range<u64>,
) -> Result<String> {
    let size = reader.metadata().size;
    if range.start > size {
        let message = format!("offset {} is beyond the end of the file, {size} bytes", range.start);
        return Err(Error::new(ErrorKind::Invalid, message));
    }
    let mut steps = stream_range(reader, range);
    let mut hasher = Hasher::new(algorithm);
    while let Some((_, pieces)) = steps.try_next().await? {
        let length = pieces.iter().map(|piece| piece.len() as u64).sum();
        hasher = tokio::task::spawn_blocking(move || {
            pieces.iter().for_each(|piece| hasher.update(piece));
            hasher
        })
        .await?;
        let _ = DIGESTED.try_with(|count| count.fetch_add(length, Relaxed));
    }
    Ok(hasher.finish())
}
