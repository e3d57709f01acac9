//! The optional capability of keeping versions.

use std::{
    num::NonZeroU64,
    ops::Range,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;

use crate::{Conflict, Error, ErrorKind, Metadata, Result, StorePath, layout::Access};

/// One user's operations on the versions of files.
///
/// A *source* is a file, which stands for its latest version, or `DIR/.versions/NAME/N`. A
/// *history* is the path of a file, which may be deleted. Reading needs the right to read; making a
/// version the right to write; deleting versions, setting policies and sharing are for the owner
/// and administrators. No operation here moves file data.
#[async_trait]
pub trait Versioned: Send + Sync {
    /// Describes a history.
    async fn status(&self, history: &StorePath) -> Result<FileStatus>;

    /// The first `limit` versions with numbers above `after`, oldest first.
    async fn versions(&self, history: &StorePath, after: u64, limit: usize) -> Result<Vec<VersionInfo>>;

    /// Like `versions`, but waits until there is at least one. Drop the future to stop waiting.
    async fn watch(&self, history: &StorePath, after: u64, limit: usize) -> Result<Vec<VersionInfo>>;

    /// Makes `source` the next version of the file `to`, in constant time.
    async fn clone_file(&self, source: &StorePath, to: &StorePath, terms: Terms) -> Result<Metadata>;

    /// Lays `range` of `source` over the file `to` at `offset`, or else at its end, as its next
    /// version. A range that passes the end of `source` is `Invalid`; one that ends at `u64::MAX`
    /// goes to that end.
    async fn merge(
        &self,
        source: &StorePath,
        range: Range<u64>,
        to: &StorePath,
        offset: Option<u64>,
        terms: Terms,
    ) -> Result<Metadata>;

    /// Makes a new version equal to version `number`. A deleted file comes back.
    async fn rollback(&self, history: &StorePath, number: u64, terms: Terms) -> Result<Metadata>;

    /// The first `limit` ranges from `start` on in which two sources may differ, at a cost that
    /// follows the difference. They are exact for writes and merges, and whole chunks otherwise.
    /// What only the longer one has is included.
    async fn diff(&self, a: &StorePath, b: &StorePath, start: u64, limit: usize) -> Result<Vec<Range<u64>>>;

    /// The first `limit` parts of `range` that hold data, and where they are kept.
    async fn locate(&self, source: &StorePath, range: Range<u64>, limit: usize) -> Result<Vec<Placement>>;

    /// Deletes one version for good. The only version of a file is refused: purge that.
    async fn delete_version(&self, history: &StorePath, number: u64) -> Result<()>;

    /// Deletes the versions with numbers below `before`, but never the latest. Returns how many.
    async fn prune(&self, history: &StorePath, before: u64) -> Result<u64>;

    /// Deletes a file with its whole history, for good. For a folder, which may be deleted too, it
    /// does so with every deleted file below it. Returns the number of files.
    async fn purge(&self, path: &StorePath) -> Result<u64>;

    /// The policy set on a file or folder itself, and the one in force there.
    async fn policy(&self, path: &StorePath) -> Result<(Policy, Policy)>;

    /// Replaces the policy set on a file or folder itself.
    async fn set_policy(&self, path: &StorePath, policy: Policy) -> Result<()>;

    /// Lets `user` read or write a file, or a folder with all below it; `None` ends that. Ending a
    /// share is `NotFound` if there is none, and `Conflict` while a folder above gives the access too.
    async fn share(&self, path: &StorePath, user: &str, access: Option<Access>) -> Result<()>;

    /// The first `limit` shares that the user has given or been given; all for an administrator.
    async fn shares(&self, limit: usize) -> Result<Vec<Share>>;
}

/// The first `limit` of the user's shares that sort after the pair `after`, by path and then by user.
/// A user with more than a million shares is refused, since a backend lists them all, in any order.
pub async fn shares_after(
    store: &dyn Versioned,
    after: (String, String),
    limit: usize,
) -> Result<Vec<Share>> {
    const MAX_SHARES: usize = 1_000_000;
    fn key(share: &Share) -> (&str, &str) {
        (share.path.as_str(), &share.user)
    }
    let mut shares = store.shares(MAX_SHARES + 1).await?;
    if shares.len() > MAX_SHARES {
        return Err(Error::new(ErrorKind::Invalid, format!("a list is limited to {MAX_SHARES} shares")));
    }
    let paging = tokio::task::spawn_blocking(move || {
        shares.retain(|share| key(share) > (&after.0, &after.1));
        shares.sort_unstable_by(|a, b| key(a).cmp(&key(b)));
        shares.truncate(limit);
        shares
    });
    Ok(paging.await?)
}

/// What a new version is published with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// Publish only if this is the latest version; 0 stands for a missing file. Else `Conflict`.
    pub expect_version: Option<u64>,
    /// Publish only if the latest version is the very one that this path, of a version or a pin,
    /// names. Else `Conflict`. [`Self::check`] leaves this to the backend.
    pub replaces: Option<StorePath>,
    /// Kept with the version: one line of up to [`Self::MAX_MESSAGE_LEN`] bytes.
    pub message: Option<String>,
}

impl Terms {
    /// The longest message, in bytes.
    pub const MAX_MESSAGE_LEN: usize = 1024;

    /// Refuses a malformed message, or a `latest` version other than the expected one.
    pub fn check(&self, latest: u64) -> Result<()> {
        if self
            .message
            .as_ref()
            .is_some_and(|text| text.len() > Self::MAX_MESSAGE_LEN || text.chars().any(char::is_control))
        {
            let why = format!("a message is one line of up to {} bytes", Self::MAX_MESSAGE_LEN);
            return Err(Error::new(ErrorKind::Invalid, why));
        }
        let why = match (self.expect_version, latest) {
            (None, _) => return Ok(()),
            (Some(expected), _) if expected == latest => return Ok(()),
            (Some(0), _) => format!("expected no file, but there is one at version {latest}"),
            (Some(expected), 0) => format!("expected version {expected}, but there is no file"),
            (Some(expected), _) => format!("expected version {expected}, but the latest is {latest}"),
        };
        Err(Error::conflict(Conflict::Precondition, why))
    }
}

/// One version of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VersionInfo {
    /// Counted from 1, and never used twice in one history.
    pub number: u64,
    /// The length in bytes.
    pub size: u64,
    /// When it was published.
    pub time: SystemTime,
    /// Who published it.
    pub author: String,
    /// See [`Terms::message`].
    pub message: Option<String>,
}

impl VersionInfo {
    /// Describes a version.
    pub fn new(number: u64, size: u64, time: SystemTime, author: String, message: Option<String>) -> Self {
        Self { number, size, time, author, message }
    }
}

/// A history as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileStatus {
    /// The latest version.
    pub latest: VersionInfo,
    /// How many versions there are.
    pub versions: u64,
    /// The bytes that they count for in the owner's quota.
    pub charged: u64,
    /// When the file was deleted, if it is.
    pub deleted: Option<SystemTime>,
}

impl FileStatus {
    /// Describes a file that is not deleted.
    pub fn new(latest: VersionInfo, versions: u64, charged: u64) -> Self {
        Self { latest, versions, charged, deleted: None }
    }
}

/// Where a range is kept.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Placement {
    /// Offsets in the file.
    pub range: Range<u64>,
    /// The names of the providers that each hold all of it.
    pub providers: Vec<String>,
}

impl Placement {
    /// Describes a range.
    pub fn new(range: Range<u64>, providers: Vec<String>) -> Self {
        Self { range, providers }
    }
}

/// How files are stored and for how long. What a file or folder leaves open, the nearest folder
/// above it decides; the two retention rules are taken together from one place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// The length that new chunks aim at.
    pub chunk_size: Option<u64>,
    /// Keep this many of the newest versions. With no rule all are kept; with both, what either keeps.
    pub keep_last: Option<NonZeroU64>,
    /// Keep a version for this long after the next one was published.
    pub keep_for: Option<Duration>,
    /// Keep at least this many copies, where that is more than the store's own count.
    pub replicas: Option<std::num::NonZeroU8>,
}

/// A right that an owner has given.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Share {
    /// The file or folder.
    pub path: StorePath,
    /// Who has the right.
    pub user: String,
    /// Writing includes reading.
    pub access: Access,
}

impl Share {
    /// Describes a share.
    pub fn new(path: StorePath, user: String, access: Access) -> Self {
        Self { path, user, access }
    }
}
