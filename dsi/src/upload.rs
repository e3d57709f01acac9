use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;

use crate::{Conflict, Error, ErrorKind, Metadata, Result};

/// The largest file: 1 PiB.
pub const MAX_FILE_SIZE: u64 = 1 << 50;

/// A set of byte offsets, kept as sorted, end-exclusive ranges.
pub type ByteRanges = rangemap::RangeSet<u64>;

/// A file being written. Nothing shows under its name until [`commit`](Self::commit) succeeds,
/// and dropping the handle publishes nothing. After any error, `commit` fails too.
///
/// What a checkpoint has reported is kept for [`UploadOptions::resume`] until it expires, unless the
/// upload failed for lack of room (`NoSpace`, `QuotaExceeded`): then its space is given back.
///
/// Offsets count from the start of the uploaded data; [`WriteMode`] says where that data lands.
#[async_trait]
pub trait Upload: Send + Sync {
    /// Takes `data` for `offset`. Many tasks may write at once, in any order, but each byte only
    /// once. Waits while the backend is behind. It may return before the data is stored, so a
    /// failure can show in a later call instead. Pieces of up to 4 MiB are accepted; those that
    /// start and end at multiples of 4 KiB are cheapest.
    async fn write(&self, offset: u64, data: Bytes) -> Result<()>;

    /// Returns the ranges that would survive a crash, while writes go on. They include all that
    /// was written before the previous checkpoint began.
    async fn checkpoint(&self) -> Result<ByteRanges>;

    /// Makes the data durable and publishes it in one step; describes the file that results.
    /// Call it once, after every write has returned. A gap in the data is `Invalid`.
    async fn commit(&self) -> Result<Metadata>;
}

/// How the uploaded data combines with the file as it is at the commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteMode {
    /// The data becomes the whole file.
    #[default]
    Replace,
    /// The data overwrites the file from this offset on. The file never shrinks; a missing one
    /// is created, and a gap before the offset reads as zeros.
    Patch(u64),
    /// The data follows the file's last byte. A missing file is created.
    Append,
}

/// The settings of one upload.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UploadOptions {
    /// Where the data lands.
    pub mode: WriteMode,
    /// The length that the client announced. It is a hint, never a promise.
    pub size_hint: Option<u64>,
    /// The client's name for the content. A resume that has one continues only an upload with the same.
    pub tag: Option<u64>,
    /// Continue the user's unfinished upload to this path, keeping these ranges of it and no
    /// others. [`Unfinished::check_resume`] says what is refused. The earlier handle can no longer
    /// commit.
    pub resume: Option<ByteRanges>,
    /// Checked at the start and at the commit. A backend without versions refuses any as `Unsupported`.
    pub terms: crate::Terms,
}

/// An upload that was started and not committed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unfinished {
    /// The mode that it was started with.
    pub mode: WriteMode,
    /// The length that was announced for it.
    pub size_hint: Option<u64>,
    /// The tag that it was started with.
    pub tag: Option<u64>,
    /// What a resume can keep; nothing once it has expired.
    pub stored: ByteRanges,
}

impl Unfinished {
    /// Describes an upload.
    pub fn new(mode: WriteMode, size_hint: Option<u64>, tag: Option<u64>, stored: ByteRanges) -> Self {
        Self { mode, size_hint, tag, stored }
    }

    /// Refuses, as a `Conflict`, a resume of nothing, of an upload in another mode or of another
    /// length or tag, or of bytes that are not stored.
    pub fn check_resume(found: Option<&Self>, options: &UploadOptions) -> Result<()> {
        let refuse = |why: String| {
            Err(Error::conflict(Conflict::Precondition, format!("cannot resume: {why}; send the whole file")))
        };
        let Some(found) = found else {
            return refuse("you have no unfinished upload to this name".to_owned());
        };
        if found.mode != options.mode {
            return refuse("the unfinished upload writes to another part of the file".to_owned());
        }
        if let Some((then, now)) = found.size_hint.zip(options.size_hint).filter(|(then, now)| then != now) {
            return refuse(format!("the unfinished upload is of {then} bytes, not {now}"));
        }
        if options.tag.is_some() && options.tag != found.tag {
            return refuse("the unfinished upload is of another source".to_owned());
        }
        match options.resume.iter().flat_map(ByteRanges::iter).find_map(|kept| found.stored.gaps(kept).next())
        {
            Some(gap) => refuse(format!("bytes {}-{} are not stored, or have expired", gap.start, gap.end)),
            None => Ok(()),
        }
    }
}

/// The bytes that an upload has been given. Backends share it to judge writes alike.
#[derive(Clone, Debug, Default)]
pub struct Coverage(ByteRanges);

impl Coverage {
    /// The most separate ranges that an upload may have at one time.
    pub const MAX_RANGES: usize = 4096;

    /// Records a write, unless it overlaps an earlier one or passes a limit.
    pub fn add(&mut self, offset: u64, length: usize) -> Result<Range<u64>> {
        let invalid = |why: String| Err(Error::new(ErrorKind::Invalid, why));
        let range = offset..offset.saturating_add(length as u64);
        if range.end > MAX_FILE_SIZE {
            return invalid(format!("offset {offset} is beyond the largest file, {MAX_FILE_SIZE} bytes"));
        }
        if range.is_empty() {
            return Ok(range);
        }
        if self.0.overlaps(&range) {
            return invalid(format!(
                "bytes {}-{} overlap bytes that were sent before",
                range.start, range.end
            ));
        }
        self.0.insert(range.clone());
        if self.0.len() > Self::MAX_RANGES {
            return invalid(format!("the data is scattered over more than {} ranges", Self::MAX_RANGES));
        }
        Ok(range)
    }

    /// The length of the data, unless a part before its end is missing.
    pub fn complete_length(&self) -> Result<u64> {
        let length = self.0.last().map_or(0, |last| last.end);
        match self.0.gaps(&(0..length)).next() {
            None => Ok(length),
            Some(gap) => Err(Error::new(
                ErrorKind::Invalid,
                format!("bytes {}-{} of the upload are missing", gap.start, gap.end),
            )),
        }
    }

    /// What has been written.
    pub fn ranges(&self) -> &ByteRanges {
        &self.0
    }
}

impl From<ByteRanges> for Coverage {
    fn from(ranges: ByteRanges) -> Self {
        Self(ranges)
    }
}
