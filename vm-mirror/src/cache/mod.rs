//! The chunks that the mirrors of a host share, as files named by their hash.

mod recent;

use std::fmt;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use blobferry_chunker::{ChunkId, Codec, decode};
use blobferry_client::{Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use rustix::buffer::spare_capacity;

use self::recent::RecentChunks;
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

/// A size-bounded folder of chunks, which any number of processes may use at once. They are stored
/// uncompressed, since decompressing costs more than all the rest of a hit.
///
/// Whatever is read from the folder is verified, so it needs no syncing and may be emptied at any time.
/// Clones share up to 16 MiB of verified chunks in memory.
#[derive(Clone)]
pub struct Cache {
    folder: Arc<Path>,
    limit: u64,
    /// A panic leaves at worst an empty slot.
    shared: Arc<AssertUnwindSafe<Shared>>,
}

#[derive(Default)]
struct Shared {
    recent: RecentChunks,
    /// Threads queue here for the ledger, whose own lock can only be polled.
    ledger_queue: Mutex<()>,
}

/// The locked record of each shard's size. Its holder alone writes entries.
struct Ledger<'a> {
    file: File,
    _turn: MutexGuard<'a, ()>,
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("folder", &self.folder).field("limit", &self.limit).finish()
    }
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
        Ok(Self { folder: folder.canonicalize().at(folder)?.into(), limit, shared: Arc::default() })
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
        self.folder.join(format!("{FORMAT}/{:02x}/{id}", id.0[0]))
    }

    /// Whether there is an entry, sound or not.
    pub(crate) fn has(&self, id: ChunkId) -> bool {
        self.entry(id).exists()
    }

    /// A chunk that [`get_and_hold`](Self::get_and_hold) has left in memory. It does not block.
    pub(crate) fn held(&self, id: ChunkId, length: usize) -> Option<Bytes> {
        self.shared.recent.get((id, length))
    }

    /// Like [`get`](Self::get), for a chunk that is likely to be wanted again soon.
    pub(crate) fn get_and_hold(&self, id: ChunkId, length: usize) -> Option<Bytes> {
        self.shared.recent.get_or_load((id, length), || self.get(id, length))
    }

    /// The verified bytes of a chunk. A damaged entry is removed.
    pub(crate) fn get(&self, id: ChunkId, length: usize) -> Option<Bytes> {
        let path = self.entry(id);
        read_entry(&File::open(&path).ok()?, id, length).or_else(|| {
            // It may only be half written, which the ledger's lock rules out.
            let _ledger = self.lock_ledger().ok()?;
            let data = read_entry(&File::open(&path).ok()?, id, length);
            if data.is_none() {
                tracing::warn!(entry = %path.display(), "a cache entry is damaged and is fetched again");
                _ = fs::remove_file(&path);
            }
            data
        })
    }

    /// Keeps chunks. A failure only costs another fetch.
    pub(crate) fn put<'a>(&self, chunks: impl IntoIterator<Item = (ChunkId, &'a [u8])>) {
        if let Err(error) = self.try_put(chunks) {
            tracing::warn!(folder = %self.folder.display(), %error, "cannot write to the cache");
        }
    }

    fn try_put<'a>(&self, chunks: impl IntoIterator<Item = (ChunkId, &'a [u8])>) -> io::Result<()> {
        let ledger = self.lock_ledger()?;
        let mut stored = [[0; 8]; SHARDS];
        let mut used = match ledger.file.read_exact_at(stored.as_flattened_mut(), 0) {
            Ok(()) => stored.map(u64::from_le_bytes),
            Err(_) => std::array::from_fn(|index| self.entries(index).iter().map(|entry| entry.1).sum()),
        };
        for (id, data) in chunks {
            let size = (data.len() as u64).next_multiple_of(ALLOCATION);
            if size > self.limit || self.has(id) {
                continue;
            }
            while used.iter().fold(size, |sum, shard| sum.saturating_add(*shard)) > self.limit {
                let fullest = (0..SHARDS).max_by_key(|index| used[*index]).unwrap_or(0);
                used[fullest] = self.evict(fullest)?;
            }
            // Counted first: a crash may overstate a shard, which its next eviction corrects.
            used[usize::from(id.0[0])] += size;
            ledger.file.write_all_at(used.map(u64::to_le_bytes).as_flattened(), 0)?;
            self.write_entry(id, data)?;
        }
        Ok(())
    }

    /// Writes in place: a rename would double the work on folders, and readers verify anyway.
    fn write_entry(&self, id: ChunkId, data: &[u8]) -> io::Result<()> {
        let path = self.entry(id);
        let mut file = match File::create_new(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                fs::create_dir_all(self.shard(id.0[0].into()))?;
                File::create_new(&path)
            }
            created => created,
        }?;
        file.write_all(data).inspect_err(|_| _ = fs::remove_file(&path))
    }

    fn lock_ledger(&self) -> io::Result<Ledger<'_>> {
        let _turn = self.shared.ledger_queue.try_lock_for(LOCK_WAIT).ok_or(io::ErrorKind::WouldBlock)?;
        let file = self.shared_file("usage")?;
        lock_soon(&file).map(|()| Ledger { file, _turn })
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
        let open =
            || File::options().read(true).write(true).create(true).truncate(false).open(folder.join(name));
        match open() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                make_private_folder(&self.folder)?;
                fs::create_dir_all(&folder)?;
                open()
            }
            opened => opened,
        }
    }
}

/// The chunk in an entry, if that is sound, and notes the use. An entry that is shorter than its chunk
/// is compressed, as release 0.1 wrote them.
fn read_entry(file: &File, id: ChunkId, length: usize) -> Option<Bytes> {
    let facts = file.metadata().ok()?;
    let size = usize::try_from(facts.len()).ok().filter(|size| *size <= length)?;
    // `Read` would zero the buffer first, or take several calls.
    let mut stored = Vec::with_capacity(size);
    while stored.len() < size {
        let read = rustix::io::retry_on_intr(|| rustix::io::read(file, spare_capacity(&mut stored)));
        read.ok().filter(|count| *count > 0)?;
    }
    let data = decode(Codec::of(&stored, length), stored.into(), id, length).ok()?;
    let age = facts.modified().ok().and_then(|time| time.elapsed().ok());
    if age.is_none_or(|age| age > TOUCH_AFTER) {
        _ = file.set_modified(SystemTime::now());
    }
    Some(data)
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
    fn a_compressed_entry_is_a_hit() {
        let folder = tempfile::tempdir().unwrap();
        let (cache, data) = (Cache::open(folder.path(), 1 << 20).unwrap(), Bytes::from(vec![7; 50_000]));
        let (id, (codec, encoded)) = (ChunkId::of(&data), blobferry_chunker::encode(data.clone()));
        assert_eq!(codec, Codec::Zstd);
        cache.write_entry(id, &encoded).unwrap();
        assert_eq!(cache.get(id, data.len()).unwrap(), data);
    }

    #[test]
    fn an_entry_that_is_being_written_is_not_taken_for_damaged() {
        let folder = tempfile::tempdir().unwrap();
        let open = || Cache::open(folder.path(), 1 << 20).unwrap();
        let (writer, (id, data)) = (open(), chunk(1));
        let _ledger = writer.lock_ledger().unwrap();
        writer.write_entry(id, &data[..data.len() / 2]).unwrap();
        assert!(open().get(id, data.len()).is_none());
        assert!(writer.has(id));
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
            assert!(cache.get_and_hold(id, data.len()).is_none());
            assert!(cache.held(id, data.len()).is_none() && !cache.has(id));
        }
    }
}
