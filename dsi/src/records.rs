//! The JSON objects that a server answers with and a client reads, over any protocol.
//! The field names are those on the wire.

mod convert;

use std::{fmt, num::NonZeroU64, str::FromStr, time::SystemTime};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// Text or bytes from the peer that break the protocol.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ProtocolError(String);

impl ProtocolError {
    #[doc(hidden)]
    pub fn new(message: String) -> Self {
        Self(message)
    }

    /// Quotes the start of `text`, which is not a `what`.
    #[doc(hidden)]
    pub fn malformed(what: &str, text: &str) -> Self {
        Self(format!("malformed {what}: {:?}", text.chars().take(80).collect::<String>()))
    }
}

impl From<bytes::TryGetError> for ProtocolError {
    fn from(_: bytes::TryGetError) -> Self {
        Self("malformed frame: it ends early".to_owned())
    }
}

macro_rules! records {
    ($($record:item)*) => {$(
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        $record
    )*};
}

records! {
    /// A part of a list. It may be shorter than the limit; then all others but the last are as short.
    pub struct Page<T> {
        /// In order.
        pub items: Vec<T>,
    }

    /// One version of a file.
    pub struct Version {
        /// Counted from 1, and never used twice in one history.
        pub version: u64,
        /// The length in bytes.
        pub size: u64,
        /// When it was published.
        pub time: Time,
        /// Who published it.
        pub author: String,
        /// What they said about it.
        pub message: Option<String>,
    }

    /// A history as a whole.
    pub struct Status {
        /// The latest version.
        pub latest: Version,
        /// How many versions there are.
        pub versions: u64,
        /// What they count for in the owner's quota.
        pub charged_bytes: u64,
        /// When the file was deleted, if it is.
        pub deleted: Option<Time>,
    }

    /// The version that a call has made.
    pub struct Published {
        /// Its number.
        pub version: u64,
        /// Its length in bytes.
        pub size: u64,
    }

    /// How an upload is cut.
    pub struct Cutting {
        /// The length that chunks aim at.
        pub chunk_size: u64,
    }

    /// The outcome of a search by content.
    pub struct Found {
        /// A version, if there is one.
        pub path: Option<String>,
    }

    /// A version that is kept.
    pub struct Pinned {
        /// Where it can be read while the lease lasts.
        pub path: String,
    }

    /// What a deletion has removed.
    pub struct Removed {
        /// Versions; for a purge, files; for a removal, names.
        pub removed: u64,
    }

    /// A range of a file.
    pub struct Extent {
        /// The first byte.
        pub offset: u64,
        /// The number of bytes.
        pub length: u64,
    }

    /// Where a range is kept.
    pub struct Placement {
        /// The first byte.
        pub offset: u64,
        /// The number of bytes.
        pub length: u64,
        /// The providers that each hold all of it.
        pub providers: Vec<String>,
    }

    /// How files are stored and for how long. What is left open, the folders above decide.
    pub struct Policy {
        /// The length that new chunks aim at.
        pub chunk_size: Option<u64>,
        /// Keep this many of the newest versions.
        pub keep_last: Option<NonZeroU64>,
        /// Keep a version for this many milliseconds after the next one was published.
        pub keep_for_ms: Option<u64>,
        /// Keep at least this many copies.
        pub replicas: Option<std::num::NonZeroU8>,
    }

    /// A place that holds data.
    pub struct Provider {
        /// What it is called in other answers.
        pub name: String,
        /// Its folder or URL.
        pub location: String,
        /// `joining`, `active` or `draining`.
        pub state: String,
        /// How many packs it holds.
        pub packs: u64,
        /// Their size.
        pub bytes: u64,
        /// Why the server cannot reach it, if so.
        pub fault: Option<String>,
    }

    /// The policies of a file or folder.
    pub struct Policies {
        /// What is set on it.
        pub own: Policy,
        /// That, together with what it inherits.
        pub in_force: Policy,
    }

    /// A right that an owner has given.
    pub struct Share {
        /// The file or folder.
        pub path: String,
        /// Who has the right.
        pub user: String,
        /// What they may do.
        pub access: Access,
    }

    /// The space of some files, deleted ones and all versions included.
    pub struct Usage {
        /// How many files.
        pub files: u64,
        /// How many versions they have.
        pub versions: u64,
        /// The sizes of those versions, added up.
        pub logical_bytes: u64,
        /// What they count for in quotas.
        pub charged_bytes: u64,
        /// The whole store, for administrators.
        pub store: Option<StoreUsage>,
    }

    /// The space of a whole store.
    pub struct StoreUsage {
        /// The sizes of all versions, added up.
        pub logical_bytes: u64,
        /// The chunks in use, after deduplication and compression.
        pub live_bytes: u64,
        /// The packs, with the dead space that compaction has yet to free.
        pub stored_bytes: u64,
        /// How many packs.
        pub packs: u64,
    }

    /// One user's allowance.
    pub struct Quota {
        /// Whose it is.
        pub user: String,
        /// `None` for no limit.
        pub limit_bytes: Option<u64>,
        /// All that counts: versions, deleted files and unfinished uploads.
        pub used_bytes: u64,
        /// The part in deleted files, which are purged when room is needed.
        pub deleted_bytes: u64,
        /// The first 1,000 unfinished uploads.
        pub unfinished: Vec<UnfinishedUpload>,
        /// How many there are in all; `None` from a server that does not say.
        pub unfinished_count: Option<u64>,
    }

    /// An upload that can be resumed. Removing its name frees it.
    pub struct UnfinishedUpload {
        /// Where it goes.
        pub path: String,
        /// What it counts for.
        pub bytes: u64,
    }

    /// Names a version.
    pub struct VersionName {
        /// The path of the file, or a description if it has none.
        pub path: String,
        /// The number of the version.
        pub version: u64,
    }

    /// The versions that a revert deleted, or would delete.
    pub struct Reverted {
        /// How many.
        pub count: u64,
        /// The first 10,000.
        pub versions: Vec<VersionName>,
    }

    /// What a collection did.
    pub struct Collected {
        /// Versions that retention rules let go.
        pub versions_expired: u64,
        /// Deleted files whose time was up.
        pub files_purged: u64,
        /// Packs removed, compacted ones included.
        pub packs_removed: u64,
        /// The size of those packs.
        pub bytes_removed: u64,
        /// What compaction wrote again.
        pub bytes_moved: u64,
        /// Trees and packs that were left in place because they cannot be read.
        pub unreadable: u64,
        /// Packs that were kept although the catalog does not use them: they may hold what it has lost.
        #[serde(default)]
        pub unknown_packs: u64,
        /// The size of those packs.
        #[serde(default)]
        pub unknown_bytes: u64,
    }

    /// What a scrub found.
    pub struct ScrubReport {
        /// Chunks checked.
        pub chunks: u64,
        /// Their stored bytes.
        pub bytes: u64,
        /// How many faults there are; 0 for a sound store.
        pub fault_count: u64,
        /// The first 1,000, in words.
        pub faults: Vec<String>,
        /// How many versions cannot be read whole.
        pub damaged_count: u64,
        /// The first 10,000.
        pub damaged: Vec<VersionName>,
        /// Chunks whose providers did not answer. They may be sound, but their versions are among the `damaged`.
        #[serde(default)]
        pub unreachable_chunks: u64,
    }

    /// What a share allows.
    #[derive(Copy)]
    #[serde(rename_all = "lowercase")]
    pub enum Access {
        /// Reading every version.
        #[default]
        Read,
        /// That, and making versions.
        Write,
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Read => "read",
            Self::Write => "write",
        })
    }
}

impl FromStr for Access {
    type Err = ProtocolError;

    fn from_str(text: &str) -> Result<Self, ProtocolError> {
        serde_json::from_value(text.into())
            .map_err(|_| ProtocolError::malformed("access (read or write)", text))
    }
}

/// A moment, written as RFC 3339 says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Time(pub SystemTime);

impl Default for Time {
    fn default() -> Self {
        Self(SystemTime::UNIX_EPOCH)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Timestamp::try_from(self.0.max(SystemTime::UNIX_EPOCH)).unwrap_or(Timestamp::MAX).fmt(f)
    }
}

impl FromStr for Time {
    type Err = ProtocolError;

    fn from_str(text: &str) -> Result<Self, ProtocolError> {
        let time = text.parse::<Timestamp>().ok().and_then(|time| SystemTime::try_from(time).ok());
        time.map(Self).ok_or_else(|| ProtocolError::malformed("RFC 3339 time", text))
    }
}

impl TryFrom<String> for Time {
    type Error = ProtocolError;

    fn try_from(text: String) -> Result<Self, ProtocolError> {
        text.parse()
    }
}

impl From<Time> for String {
    fn from(time: Time) -> Self {
        time.to_string()
    }
}
