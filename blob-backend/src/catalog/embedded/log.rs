//! The write-ahead log: a file of checksummed records, which is overwritten from its start after each flush.
//!
//! The file is filled with zeros ahead of the records. A sync then changes no metadata, and costs the file
//! system one write instead of a commit of its own journal.
//!
//! Old records lie behind the newest. Each checksum is seeded with the one before, and covers a number that is
//! drawn at each start, so neither an old record nor a user's bytes can pass for the next.

use std::{
    fs::{File, OpenOptions, TryLockError},
    io,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::PathBuf,
};

use blobferry_dsi::{Error, ErrorKind, Result};
use rustix::fs::{Advice, fadvise};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::failure::{damaged, io_failure};
use crate::{encoding::to_bytes, random::random_bytes};

const MAGIC: [u8; 8] = *b"BFRYWLOG";
/// Also stands for the layout of the rest of the catalog's folder.
const VERSION: u32 = 1;
const HEADER_LEN: u64 = 12;
/// A record begins with its checksum `u64`, its content's length `u32`, and the random number `u32`.
const FRAME_LEN: usize = 16;
const MAX_RECORD: usize = 512 << 20;
/// The file grows by its length, within these bounds.
const GROWTH: (u64, u64) = (64 << 10, 2 << 20);

/// The file under a log. Tests put one in its place that loses and tears what was not synced.
pub(crate) trait LogFile: Send + Sync {
    fn length(&self) -> io::Result<u64>;

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()>;

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;

    fn truncate(&self, length: u64) -> io::Result<()>;

    fn sync(&self) -> io::Result<()>;

    /// False once its folder was moved or replaced.
    fn is_in_place(&self) -> bool;
}

/// Where the next record goes.
#[derive(Clone, Copy)]
struct End {
    offset: u64,
    last_checksum: u64,
}

const START: End = End { offset: HEADER_LEN, last_checksum: 0 };

pub(super) struct Log {
    file: Box<dyn LogFile>,
    length: u64,
    end: End,
    /// The records before `end` that are not durable yet. They are written only when they are synced, and
    /// again if that fails: Linux keeps as clean the pages that it could not write.
    unsynced: Vec<u8>,
    nonce: [u8; 4],
}

impl Log {
    /// Checks the header, or writes it if the catalog `is_new`.
    pub(super) fn open(file: Box<dyn LogFile>, is_new: bool) -> Result<Self> {
        let (mut length, mut header) = (file.length().map_err(io_failure)?, [0; HEADER_LEN as usize]);
        if length >= HEADER_LEN {
            file.read(0, &mut header).map_err(io_failure)?;
        }
        match borsh::from_slice::<([u8; 8], u32)>(&header) {
            Ok((MAGIC, VERSION)) => {}
            Ok((MAGIC, version)) if version > VERSION => {
                let why = format!(
                    "the catalog's log has format version {version}, and this Blobferry reads {VERSION}; upgrade Blobferry"
                );
                return Err(Error::new(ErrorKind::Unsupported, why));
            }
            _ if is_new && length <= HEADER_LEN => {
                file.write(0, &to_bytes(&(MAGIC, VERSION))).and_then(|()| file.sync()).map_err(io_failure)?;
                length = HEADER_LEN;
            }
            _ => return Err(damaged("its log is missing, or has no header")),
        }
        Ok(Self { file, length, end: START, unsynced: Vec::new(), nonce: random_bytes() })
    }

    /// Reads the next record. `None` is the log's end, where [`Self::append`] goes on.
    pub(super) fn next_record(&mut self) -> Result<Option<Vec<u8>>> {
        let (room, mut record) = (self.length - self.end.offset, vec![0; FRAME_LEN]);
        if room < FRAME_LEN as u64 {
            return Ok(None);
        }
        self.file.read(self.end.offset, &mut record).map_err(io_failure)?;
        let Ok((checksum, length, _)) = borsh::from_slice::<(u64, u32, u32)>(&record) else {
            return Ok(None);
        };
        if length as usize > MAX_RECORD || FRAME_LEN as u64 + u64::from(length) > room {
            return Ok(None);
        }
        record.resize(FRAME_LEN + length as usize, 0);
        self.file.read(self.end.offset + FRAME_LEN as u64, &mut record[FRAME_LEN..]).map_err(io_failure)?;
        if checksum != xxh3_64_with_seed(&record[size_of::<u64>()..], self.end.last_checksum) {
            return Ok(None);
        }
        self.end = End { offset: self.end.offset + record.len() as u64, last_checksum: checksum };
        Ok(Some(record.split_off(FRAME_LEN)))
    }

    /// Adds a record, and with `syncs` makes it and all before it durable. After an error it is not in the log,
    /// unless the disk has taken it and then refused to erase it.
    pub(super) fn append(&mut self, content: &[u8], syncs: bool) -> Result<()> {
        if content.len() > MAX_RECORD {
            let why = format!("a commit may change at most {} MiB of the catalog", MAX_RECORD >> 20);
            return Err(Error::new(ErrorKind::Invalid, why));
        }
        let (before, start) = (self.end, self.unsynced.len());
        self.unsynced.extend(to_bytes(&(0_u64, content.len() as u32, self.nonce)));
        self.unsynced.extend_from_slice(content);
        let (checksum, rest) = self.unsynced[start..].split_at_mut(size_of::<u64>());
        let last_checksum = xxh3_64_with_seed(rest, before.last_checksum);
        checksum.copy_from_slice(&last_checksum.to_le_bytes());
        self.end = End { offset: before.offset + (FRAME_LEN + content.len()) as u64, last_checksum };
        if !syncs {
            return Ok(());
        }
        self.sync().map_err(|error| {
            self.end = before;
            self.unsynced.truncate(start);
            let erased = self.file.write(before.offset, &[0; FRAME_LEN]).and_then(|()| self.file.sync());
            let doubt = if erased.is_ok() { "" } else { "; the change may or may not have been made" };
            error.with_message(format!("{error}{doubt}"))
        })
    }

    pub(super) fn sync(&mut self) -> Result<()> {
        if self.unsynced.is_empty() {
            return Ok(());
        }
        self.file.write(self.end.offset - self.unsynced.len() as u64, &self.unsynced).map_err(io_failure)?;
        if self.end.offset > self.length {
            let zeros = vec![0; self.length.clamp(GROWTH.0, GROWTH.1) as usize];
            // They only save time, so a full disk does without.
            let has_zeros = self.file.write(self.end.offset, &zeros).is_ok();
            self.length = self.end.offset + if has_zeros { zeros.len() as u64 } else { 0 };
        }
        self.file.sync().map_err(io_failure)?;
        self.unsynced = Vec::new();
        Ok(())
    }

    /// Drops all records, and keeps at most `kept_bytes` of the file for the next. The records must be durable
    /// elsewhere; a crash may bring some of them back.
    pub(super) fn restart(&mut self, kept_bytes: u64) {
        (self.end, self.unsynced) = (START, Vec::new());
        let kept_bytes = kept_bytes.max(HEADER_LEN);
        if self.length > kept_bytes && self.file.truncate(kept_bytes).is_ok() {
            self.length = kept_bytes;
        }
    }

    /// The most room that a sync takes from the disk after `bytes` more were appended.
    pub(super) fn growth_for(&self, bytes: usize) -> u64 {
        (self.end.offset + (FRAME_LEN + bytes) as u64).saturating_sub(self.length)
    }

    pub(super) fn record_bytes(&self) -> u64 {
        self.end.offset - HEADER_LEN
    }

    pub(super) fn unsynced_bytes(&self) -> usize {
        self.unsynced.len()
    }

    pub(super) fn file_bytes(&self) -> u64 {
        self.length
    }

    /// The trees name their files by path, so they must write none once another catalog may be there.
    pub(super) fn check_in_place(&self) -> Result<()> {
        let moved =
            || Error::new(ErrorKind::Unavailable, "the catalog's folder was moved while it was in use");
        self.file.is_in_place().then_some(()).ok_or_else(moved)
    }
}

/// A log on this machine's disk. It is locked for as long as this exists.
pub(super) struct LockedFile {
    file: File,
    path: PathBuf,
}

impl LockedFile {
    pub(super) fn open(path: PathBuf) -> Result<Self> {
        let mut options = OpenOptions::new();
        let file = options.read(true).write(true).create(true).mode(0o600).open(&path).map_err(io_failure)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                Error::new(ErrorKind::Unavailable, "the catalog is in use by another server")
            }
            TryLockError::Error(error) => io_failure(error),
        })?;
        // A process that was killed may have left records that are only in the page cache.
        file.sync_data().and_then(|()| Ok(fadvise(&file, 0, None, Advice::DontNeed)?)).map_err(io_failure)?;
        Ok(Self { file, path })
    }
}

impl Drop for LockedFile {
    fn drop(&mut self) {
        // A child process that is just being started shares the lock, and closing would leave it with that.
        let _ = self.file.unlock();
    }
}

impl LogFile for LockedFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(out, offset)
    }

    /// Linux may cache a long write in one large page, and would then write all of that for each small record
    /// that later lands in it.
    fn write(&self, mut offset: u64, data: &[u8]) -> io::Result<()> {
        data.chunks(32 << 10).try_for_each(|piece| {
            self.file.write_all_at(piece, offset)?;
            offset += piece.len() as u64;
            Ok(())
        })
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.file.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn is_in_place(&self) -> bool {
        let identity =
            |found: io::Result<std::fs::Metadata>| found.ok().map(|found| (found.dev(), found.ino()));
        identity(self.path.metadata()).is_some_and(|named| Some(named) == identity(self.file.metadata()))
    }
}
