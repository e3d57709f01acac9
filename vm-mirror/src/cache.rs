//! The chunks that the mirrors of a host share, as files named by their hash.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use blobferry_chunker::{ChunkId, Codec, decode};
use blobferry_client::{Error, ErrorKind, Result};
use bytes::Bytes;

use crate::disk::{At, make_private_folder};

/// Another format gets another folder, so releases can share a cache without understanding each other.
const FORMAT: &str = "chunks-1";
const SHARDS: usize = 256;
/// What a file takes on disk is rounded up to this.
const ALLOCATION: u64 = 4096;
/// A hit renews an entry's time only if it is older.
const TOUCH_AFTER: Duration = Duration::from_mins(1);
/// How long to wait for another process that is fetching the same chunk, or adding entries.
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// A size-bounded folder of compressed chunks, which any number of processes may use at once.
///
/// Every hit is verified, so the folder needs no syncing and may be emptied at any time.
#[derive(Clone, Debug)]
pub struct Cache {
    folder: Arc<Path>,
    limit: u64,
}

impl Cache {
    /// 10 GiB.
    pub const DEFAULT_LIMIT: u64 = 10 << 30;

    /// `blobferry` in `$XDG_CACHE_HOME`, or else in `~/.cache`.
    pub fn default_folder() -> Result<PathBuf> {
        let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let caches = variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
        let missing = || Error::new(ErrorKind::Invalid, "HOME is not set; name a folder for the cache");
        Ok(caches.ok_or_else(missing)?.join("blobferry"))
    }

    /// Uses `folder` for at most `limit` bytes of chunks. A missing one is made, for this account only.
    /// It blocks.
    pub fn open(folder: &Path, limit: u64) -> Result<Self> {
        make_private_folder(folder).at(folder)?;
        Ok(Self { folder: folder.canonicalize().at(folder)?.into(), limit })
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(crate) fn limit(&self) -> u64 {
        self.limit
    }

    fn shard(&self, index: usize) -> PathBuf {
        self.folder.join(format!("{FORMAT}/{index:02x}"))
    }

    fn entry(&self, id: ChunkId) -> PathBuf {
        self.shard(id.0[0].into()).join(id.to_string())
    }

    /// Whether there is an entry, sound or not.
    pub(crate) fn has(&self, id: ChunkId) -> bool {
        self.entry(id).exists()
    }

    /// The verified bytes of a chunk. A damaged entry is removed.
    pub(crate) fn get(&self, id: ChunkId, length: usize) -> Option<Bytes> {
        let path = self.entry(id);
        let file = File::open(&path).ok()?;
        let mut encoded = Vec::with_capacity(length + 1);
        let read = (&file).take(length as u64 + 1).read_to_end(&mut encoded);
        let data =
            read.ok().and_then(|_| decode(Codec::of(&encoded, length), encoded.into(), id, length).ok());
        let age =
            file.metadata().and_then(|facts| facts.modified()).ok().and_then(|time| time.elapsed().ok());
        if data.is_none() {
            tracing::warn!(entry = %path.display(), "a cache entry is damaged and is fetched again");
            _ = fs::remove_file(&path);
        } else if age.is_none_or(|age| age > TOUCH_AFTER) {
            _ = file.set_modified(SystemTime::now());
        }
        data
    }

    /// Keeps encoded chunks. A failure only costs another fetch.
    pub(crate) fn put<'a>(&self, chunks: impl IntoIterator<Item = (ChunkId, &'a [u8])>) {
        if let Err(error) = self.try_put(chunks) {
            tracing::warn!(folder = %self.folder.display(), %error, "cannot write to the cache");
        }
    }

    fn try_put<'a>(&self, chunks: impl IntoIterator<Item = (ChunkId, &'a [u8])>) -> io::Result<()> {
        let ledger = self.shared_file("usage")?;
        lock_soon(&ledger)?;
        let mut stored = [[0; 8]; SHARDS];
        let mut used = match ledger.read_exact_at(stored.as_flattened_mut(), 0) {
            Ok(()) => stored.map(u64::from_le_bytes),
            Err(_) => std::array::from_fn(|index| self.entries(index).iter().map(|entry| entry.1).sum()),
        };
        let temporary = self.folder.join(FORMAT).join("new");
        for (id, encoded) in chunks {
            let size = (encoded.len() as u64).next_multiple_of(ALLOCATION);
            if size > self.limit || self.has(id) {
                continue;
            }
            while used.iter().fold(size, |sum, shard| sum.saturating_add(*shard)) > self.limit {
                let fullest = (0..SHARDS).max_by_key(|index| used[*index]).unwrap_or(0);
                used[fullest] = self.evict(fullest)?;
            }
            // Counted first: a crash may overstate a shard, which its next eviction corrects.
            let shard = usize::from(id.0[0]);
            used[shard] += size;
            ledger.write_all_at(used.map(u64::to_le_bytes).as_flattened(), 0)?;
            fs::create_dir_all(self.shard(shard))?;
            _ = fs::remove_file(&temporary);
            fs::write(&temporary, encoded)?;
            fs::rename(&temporary, self.entry(id))?;
        }
        Ok(())
    }

    /// The last use, size and path of each entry of a shard.
    fn entries(&self, shard: usize) -> Vec<(SystemTime, u64, PathBuf)> {
        let describe = |entry: fs::DirEntry| {
            let facts = entry.metadata().ok()?;
            Some((facts.modified().ok()?, facts.len().next_multiple_of(ALLOCATION), entry.path()))
        };
        fs::read_dir(self.shard(shard)).into_iter().flatten().flatten().filter_map(describe).collect()
    }

    /// Removes the least recently used eighth of a shard, and returns the size of the rest. Hashes
    /// spread evenly, so this is close to evicting from the whole cache, at a fraction of the cost.
    fn evict(&self, shard: usize) -> io::Result<u64> {
        let mut entries = self.entries(shard);
        entries.sort();
        let (old, kept) = entries.split_at(entries.len().div_ceil(8));
        for (_, _, path) in old {
            match fs::remove_file(path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(kept.iter().map(|entry| entry.1).sum())
    }

    /// Waits briefly for the turn to fetch `id`, so that VMs that boot together fetch it once.
    /// The turn ends when the file is dropped.
    pub(crate) fn take_turn(&self, id: ChunkId) -> Option<File> {
        let file = self.shared_file(&format!("turn-{:02x}{:x}", id.0[0], id.0[1] % 4)).ok()?;
        lock_soon(&file).ok().map(|()| file)
    }

    fn shared_file(&self, name: &str) -> io::Result<File> {
        let folder = self.folder.join(FORMAT);
        if !folder.exists() {
            make_private_folder(&self.folder)?;
            fs::create_dir_all(&folder)?;
        }
        File::options().read(true).write(true).create(true).truncate(false).open(folder.join(name))
    }
}

/// Gives up in time, since the process that holds the lock may be stopped.
fn lock_soon(file: &File) -> io::Result<()> {
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) if start.elapsed() < LOCK_WAIT => {
                std::thread::sleep(Duration::from_micros(200) + start.elapsed() / 8);
            }
            outcome => return Ok(outcome?),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    fn chunk(seed: u64) -> (ChunkId, Vec<u8>) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut data = vec![0; random.usize(1..30_000)];
        random.fill(&mut data);
        (ChunkId::of(&data), data)
    }

    #[test]
    fn users_at_once_get_right_bytes_within_the_bound() {
        const LIMIT: u64 = 1 << 20;
        let folder = tempfile::tempdir().unwrap();
        let open = || Cache::open(&folder.path().join("cache"), LIMIT).unwrap();
        std::thread::scope(|scope| {
            for seed in 0..3 {
                scope.spawn(move || {
                    let (cache, mut random) = (open(), fastrand::Rng::with_seed(seed));
                    let mut hits = 0;
                    for _ in 0..300 {
                        let (id, data) = chunk(random.u64(..150));
                        match cache.get(id, data.len()) {
                            Some(found) => hits += usize::from(found == data),
                            None => cache.put([(id, &data[..])]),
                        }
                    }
                    assert!(hits > 30, "{hits}");
                });
            }
        });
        let cache = open();
        let used = || (0..SHARDS).flat_map(|shard| cache.entries(shard)).map(|entry| entry.1).sum::<u64>();
        assert!((LIMIT / 2..=LIMIT).contains(&used()), "{}", used());
        fs::remove_file(cache.folder.join(FORMAT).join("usage")).unwrap();
        (200..230).map(chunk).for_each(|(id, data)| cache.put([(id, &data[..])]));
        assert!(used() <= LIMIT, "a lost ledger is counted again");
        assert_eq!(cache.folder.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    }

    #[test]
    fn a_stopped_process_does_not_stop_the_others() {
        let folder = tempfile::tempdir().unwrap();
        let (cache, (id, data)) = (Cache::open(folder.path(), 1 << 20).unwrap(), chunk(1));
        let ledger = cache.shared_file("usage").unwrap();
        ledger.lock().unwrap();
        cache.put([(id, &data[..])]);
        assert!(!cache.has(id));
    }

    #[test]
    fn a_damaged_entry_is_a_miss() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache::open(folder.path(), 1 << 20).unwrap();
        let (id, data) = chunk(1);
        for damaged in [vec![], data[1..].to_vec(), vec![0; data.len()], [&data[..], b"x"].concat()] {
            cache.put([(id, &data[..])]);
            assert_eq!(cache.get(id, data.len()).unwrap(), data);
            fs::write(cache.entry(id), damaged).unwrap();
            assert!(cache.get(id, data.len()).is_none());
        }
    }
}
