//! The optional capability of moving chunks instead of bytes, for delta transfers and mirrors.
//!
//! Everything is addressed by a path that the user may read and an offset in it. A hash is never
//! a key, so knowing one gives no access to content and no hint of it.

mod stream;

use std::{ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;

use crate::{Reader, Result, StorePath, Upload, UploadOptions};

/// One user's operations on chunks. A *source* is as for [`Versioned`](crate::Versioned), or the
/// path of a pin.
#[async_trait]
pub trait Deltas: Send + Sync {
    /// Opens `source` as it is now.
    async fn open_chunks(&self, source: &StorePath) -> Result<Arc<dyn ChunkReader>>;

    /// Starts an upload that can take ranges from up to 4 `bases`, which are sources.
    async fn upload_delta(
        &self,
        path: &StorePath,
        options: UploadOptions,
        bases: &[StorePath],
    ) -> Result<Arc<dyn DeltaUpload>>;

    /// The length that chunks aim at in an upload to `path`.
    async fn chunk_size(&self, path: &StorePath) -> Result<u64>;

    /// A version that the user may read, of `size` bytes and with this `fingerprint`, as
    /// `DIR/.versions/NAME/N`. Without a fingerprint, any of that size.
    async fn find(&self, size: u64, fingerprint: Option<[u8; 32]>) -> Result<Option<StorePath>>;

    /// Keeps `source` readable at the returned path for `lease`, 30 days at most, even if it is
    /// deleted; from then on it counts in the user's own quota. `holder` tells the user's pins of
    /// one version apart. Pinning the returned path renews the lease.
    async fn pin(&self, source: &StorePath, holder: &str, lease: Duration) -> Result<StorePath>;

    /// Ends the lease of `holder` on a path that `pin` returned.
    async fn unpin(&self, pin: &StorePath, holder: &str) -> Result<()>;

    /// The read-ahead hint of the file that `source` belongs to; empty if there is none.
    async fn hint(&self, source: &StorePath) -> Result<Bytes>;

    /// Keeps up to [`MAX_HINT_LEN`] bytes, unread, with a file and the clones made of it.
    async fn set_hint(&self, path: &StorePath, hint: Bytes) -> Result<()>;
}

/// The longest read-ahead hint.
pub const MAX_HINT_LEN: usize = 256 << 10;

/// An open version that can be read as chunks.
#[async_trait]
pub trait ChunkReader: Reader {
    /// The first `limit` chunks that overlap `range`, whole and in order; the rest is zeros.
    /// Fewer than `limit` may come although more follow: only an empty answer is the end.
    async fn map(&self, range: Range<u64>, limit: usize) -> Result<Vec<MappedChunk>>;

    /// The verified chunks that `map` gives for `range`, which is 8 MiB long at most.
    async fn chunks(&self, range: Range<u64>) -> Result<Vec<(u64, EncodedChunk)>>;

    /// What the version's file is called now, if the backend knows. It is for the server's log,
    /// where the path of a pin says little, and not for the user.
    async fn file(&self) -> Result<Option<String>> {
        Ok(None)
    }
}

/// A chunk at its place in a file. It holds no byte that the file does not, and crosses no
/// multiple of 4 MiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MappedChunk {
    /// Where it starts.
    pub offset: u64,
    /// Its uncompressed length.
    pub length: u32,
    /// BLAKE3 of its bytes; `None` if it is known to be damaged, and so must be sent again.
    pub hash: Option<[u8; 32]>,
}

impl MappedChunk {
    /// Describes a chunk.
    pub fn new(offset: u64, length: u32, hash: Option<[u8; 32]>) -> Self {
        Self { offset, length, hash }
    }
}

/// A chunk as it travels.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EncodedChunk {
    /// BLAKE3 of its uncompressed bytes.
    pub hash: [u8; 32],
    /// Its uncompressed length.
    pub length: u32,
    /// The bytes as they are if there are `length` of them; if fewer, a zstd frame.
    pub bytes: Bytes,
}

impl EncodedChunk {
    /// Describes a chunk.
    pub fn new(hash: [u8; 32], length: u32, bytes: Bytes) -> Self {
        Self { hash, length, bytes }
    }
}

/// An upload that takes chunks, ranges of other versions and holes, beside plain bytes.
#[async_trait]
pub trait DeltaUpload: Upload {
    /// Like [`Upload::write`], for consecutive `parts`. It is cheapest when each call covers whole
    /// spans of 4 MiB. Every chunk is verified, and none may cross a multiple of 4 MiB in the file.
    async fn write_parts(&self, offset: u64, parts: Vec<Part>) -> Result<()>;
}

/// The next bytes of a delta.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Part {
    /// New content.
    Chunk(EncodedChunk),
    /// A range of the base with this index. One that moves by other than a multiple of 4 MiB is
    /// 1 GiB long at most.
    Copy(usize, Range<u64>),
    /// So many zeros.
    Zeros(u64),
}
