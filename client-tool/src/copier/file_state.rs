//! What tells whether a file has changed between two looks at it.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::local::is_device;
use crate::transfer::file_size;
use crate::{Entry, Result};

/// The coarsest times, those of FAT, count in such steps.
const TIME_STEP: Duration = Duration::from_secs(2);

/// The state of a file.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct FileState {
    pub(super) size: u64,
    pub(super) version: Option<u64>,
    /// Size, times and inode or version, so it differs once the file has changed. Resume records hold it.
    pub(super) stamp: String,
    /// Like `stamp`, for a sync: it ignores a new owner or mode. `None` if metadata cannot show a change.
    pub(super) identity: Option<String>,
    /// False while its time is so recent that another write could leave it as it is.
    pub(super) has_reliable_time: bool,
    /// Whether it is a server's file that is written in place, so that a copy onto itself would empty it.
    pub(super) is_written_in_place: bool,
}

impl FileState {
    pub(super) fn remote(entry: &Entry) -> Result<Self> {
        let (size, version) = (file_size(entry)?, entry.version);
        let seconds =
            entry.modified.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).map(|time| time.as_secs());
        let numbers = [seconds, version].map(|number| number.unwrap_or(0));
        let stamp =
            format!("{size} {} {} {}", numbers[0], numbers[1], entry.unique.as_deref().unwrap_or("-"));
        Ok(Self {
            size,
            version,
            identity: seconds.map(|_| stamp.clone()),
            stamp,
            has_reliable_time: version.is_some() || entry.modified.is_some_and(is_past),
            is_written_in_place: entry.unique.is_some() && version.is_none(),
        })
    }

    pub(super) fn local(found: &Metadata, size: u64) -> Self {
        // Unlike the time of modification, that of the last change cannot be set back.
        let stamp = format!("{size} {}.{:09} {}", found.ctime(), found.ctime_nsec(), found.ino());
        // A new file may get the inode of a deleted one, but not its time of birth.
        let born =
            found.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
        let identity =
            format!("{size} {}.{:09} {} {}", found.mtime(), found.mtime_nsec(), found.ino(), born.as_nanos());
        let has_reliable_time = found.mtime_nsec() != 0 || found.modified().is_ok_and(is_past);
        let identity = Some(identity).filter(|_| !is_device(found));
        Self { size, version: None, stamp, identity, has_reliable_time, is_written_in_place: false }
    }
}

fn is_past(time: SystemTime) -> bool {
    time.elapsed().is_ok_and(|age| age > TIME_STEP)
}
