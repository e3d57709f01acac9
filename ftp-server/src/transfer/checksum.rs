//! SCKS: the digest of an upload, taken before it is published.

use std::{collections::BTreeMap, fs::File, io, os::unix::fs::FileExt};

use blobferry_dsi::{Algorithm, Conflict, Error, ErrorKind, Hasher, Result};

/// How far MODE E blocks may run ahead of the first missing byte.
const WINDOW: u64 = 1 << 30;

/// What an upload's digest must be.
pub(super) struct Checksum {
    pub(super) algorithm: Algorithm,
    pub(super) digest: String,
}

/// Hashes pieces in the order of their offsets. Its calls block.
pub(super) struct Verifier {
    expected: Checksum,
    hasher: Hasher,
    hashed: u64,
    /// The lengths of the pieces that came early, by offset. Their bytes wait in `ring`, a temporary
    /// file in which each lies at its offset modulo [`WINDOW`].
    early: BTreeMap<u64, usize>,
    ring: Option<File>,
}

impl Verifier {
    const MAX_EARLY: usize = 1 << 18;

    pub(super) fn new(expected: Checksum) -> Self {
        Self {
            hasher: Hasher::new(expected.algorithm),
            expected,
            hashed: 0,
            early: BTreeMap::new(),
            ring: None,
        }
    }

    /// Takes a piece that overlaps no other.
    pub(super) fn add(&mut self, offset: u64, piece: &[u8]) -> Result<()> {
        if offset + piece.len() as u64 > self.hashed + WINDOW || self.early.len() >= Self::MAX_EARLY {
            let why = "after SCKS, blocks may run at most 1 GiB and 262,144 blocks ahead of a missing one";
            return Err(Error::new(ErrorKind::Invalid, why));
        }
        self.place(offset, piece).map_err(|error| {
            Error::new(
                ErrorKind::Unavailable,
                format!("cannot keep blocks in a temporary file: {}", error.kind()),
            )
        })
    }

    fn place(&mut self, offset: u64, piece: &[u8]) -> io::Result<()> {
        if offset != self.hashed {
            let ring = self.ring.take().map_or_else(tempfile::tempfile, Ok)?;
            self.early.insert(offset, piece.len());
            return self.ring.insert(ring).write_all_at(piece, offset % WINDOW);
        }
        self.hash(piece);
        while let (Some(length), Some(ring)) = (self.early.remove(&self.hashed), &self.ring) {
            let mut piece = vec![0; length];
            ring.read_exact_at(&mut piece, self.hashed % WINDOW)?;
            self.hash(&piece);
        }
        Ok(())
    }

    fn hash(&mut self, piece: &[u8]) {
        self.hasher.update(piece);
        self.hashed += piece.len() as u64;
    }

    pub(super) fn check(&mut self) -> Result<()> {
        let Checksum { algorithm, digest } = &self.expected;
        let found = std::mem::replace(&mut self.hasher, Hasher::new(*algorithm)).finish();
        // Some tools do not pad Adler-32.
        if found.trim_start_matches('0').eq_ignore_ascii_case(digest.trim_start_matches('0')) {
            return Ok(());
        }
        let why = format!("checksum mismatch: the data has the {algorithm} {found}, not {digest}");
        Err(Error::conflict(Conflict::Precondition, why))
    }
}
