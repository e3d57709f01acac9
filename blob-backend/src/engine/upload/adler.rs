//! Computes Adler-32 during an upload. gfal2 asks for it after each one, which would otherwise read the whole
//! file again.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::engine::blobs::BlobId;

const MODULUS: u64 = 65_521;
/// A digest is kept this long. Later requests read the stored bytes, and so detect any damage.
const FRESH: Duration = Duration::from_secs(10);
const MAX_RECENT: usize = 1024;

/// The sum of the bytes, and the sum of each byte times its offset. Pieces can be added in any order.
#[derive(Clone, Copy, Default)]
pub(super) struct AdlerSums {
    length: u64,
    plain: u64,
    weighted: u64,
}

impl AdlerSums {
    pub(super) fn of(offset: u64, data: &[u8]) -> Self {
        let (digest, length) = (u64::from(simd_adler32::adler32(&data)), data.len() as u64);
        let plain = ((digest & 0xffff) + MODULUS - 1) % MODULUS;
        let weighted = ((offset + length) % MODULUS * plain + length + MODULUS - (digest >> 16)) % MODULUS;
        Self { length, plain, weighted }
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            length: self.length + other.length,
            plain: (self.plain + other.plain) % MODULUS,
            weighted: (self.weighted + other.weighted) % MODULUS,
        }
    }

    /// The digest of a file of `size` bytes, if all of them were summed.
    pub(super) fn digest(self, size: u64) -> Option<u32> {
        let high = (size % MODULUS * (self.plain + 1) + MODULUS - self.weighted) % MODULUS;
        (self.length == size).then_some(((high << 16) | ((self.plain + 1) % MODULUS)) as u32)
    }
}

/// The digests of the versions that were just uploaded.
#[derive(Default)]
pub(crate) struct RecentDigests(Mutex<VecDeque<(Version, u32, Instant)>>);

type Version = (BlobId, u64);

impl RecentDigests {
    pub(super) fn add(&self, version: Version, digest: u32) {
        let mut recent = self.0.lock();
        recent.truncate(MAX_RECENT);
        recent.push_front((version, digest, Instant::now()));
    }

    /// Returns a version's digest if it is fresh, and forgets it.
    pub(crate) fn take(&self, version: Version) -> Option<u32> {
        let mut recent = self.0.lock();
        let place = recent.iter().position(|(known, _, time)| *known == version && time.elapsed() < FRESH)?;
        recent.remove(place).map(|(_, digest, _)| digest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_in_any_order_give_the_digest_of_the_whole() {
        let mut data = vec![0; 300_000];
        fastrand::Rng::with_seed(1).fill(&mut data);
        let pieces =
            [70_000..300_000, 0..1, 1..70_000].map(|range| AdlerSums::of(range.start as u64, &data[range]));
        let sums = pieces.into_iter().fold(AdlerSums::default(), AdlerSums::plus);
        assert_eq!(sums.digest(300_000), Some(simd_adler32::adler32(&&data[..])));
        assert_eq!((sums.digest(300_001), AdlerSums::default().digest(0)), (None, Some(1)));
    }
}
