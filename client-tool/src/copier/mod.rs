//! Whole copy jobs: what to copy is planned first, and then several files move at a time.

mod batch;
mod collisions;
mod compare;
mod copy;
mod file;
mod file_state;
mod job;
mod journal;
mod plan;
mod pool;
mod resolve;
mod retry;
mod route;
mod run;
mod spool;
mod stat;
mod stdio;
mod synced;
mod walk;

use std::fmt;
use std::path::PathBuf;

use self::pool::Pool;
use self::synced::Synced;
use crate::pace::Pace;
use crate::pairs::Slice;
use crate::{Options, Terms, Url};

/// How a sync tells that a file of the same length is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compare {
    /// Neither file's time, inode or version has changed since a sync found them equal; see
    /// [`Copier::sync_cache`]. Otherwise checksums decide.
    Time,
    /// Both have the same SHA-256.
    Checksum,
}

/// Copies files and trees to, from and between servers. It keeps its logins for the next copy.
///
/// ```no_run
/// use blobferry_client::{Compare, Copier, Options, Pair, Place, Progress};
///
/// # async fn mirror() -> blobferry_client::Result<()> {
/// let copier = Copier::new(Options::discover()?).recursive(true).sync(Compare::Time);
/// let pair = Pair::new(Place::parse("gsiftp://old/data/images")?, Place::parse("gsiftp://new/~/images")?);
/// println!("{} files", copier.copy(&[pair], &Progress::default()).await?.files);
/// # Ok(()) }
/// ```
#[must_use]
pub struct Copier {
    pool: Pool,
    /// Logins without the limit on the rate, for bytes that count when they go out again.
    unpaced: Pool,
    recursive: bool,
    concurrency: usize,
    slice: Option<Slice>,
    input_size: Option<u64>,
    sync: Option<Compare>,
    synced: Synced,
    terms: Terms,
    verify: bool,
    delta: bool,
    base: Option<Url>,
    retries: u32,
    state_folder: Option<PathBuf>,
}

impl Copier {
    /// The most files that move at a time.
    pub const MAX_CONCURRENCY: usize = pool::MAX_CONCURRENCY;

    /// Copies four files at a time, and retries five times.
    pub fn new(options: Options) -> Self {
        Self {
            unpaced: Pool::new(Options { pace: Pace::default(), ..options.clone() }),
            pool: Pool::new(options),
            recursive: false,
            concurrency: 4,
            slice: None,
            input_size: None,
            sync: None,
            synced: Synced::default(),
            terms: Terms::default(),
            verify: false,
            delta: true,
            base: None,
            retries: 5,
            state_folder: None,
        }
    }

    /// Allows folders. Links to files in them are followed; links to folders are skipped.
    pub fn recursive(self, recursive: bool) -> Self {
        Self { recursive, ..self }
    }

    /// The files to move at a time, each on its own login; cut to 1 to [`Self::MAX_CONCURRENCY`].
    pub fn concurrency(self, files: usize) -> Self {
        Self { concurrency: files.clamp(1, Self::MAX_CONCURRENCY), ..self }
    }

    /// Copies only `length` bytes from `offset` on, or all up to the end.
    ///
    /// A download holds just those bytes. A file on a server is overwritten at `offset`, and keeps the rest.
    pub fn range(self, offset: u64, length: Option<u64>) -> Self {
        Self { slice: Some(Slice { offset, length, keeps_offset: false }), ..self }
    }

    /// Fails an upload of standard input that has another length: a producer's death looks like its end.
    pub fn input_size(self, bytes: u64) -> Self {
        Self { input_size: Some(bytes), ..self }
    }

    /// Publishes each file with `terms`. Every destination must then be on a server that keeps versions.
    pub fn terms(self, terms: Terms) -> Self {
        Self { terms, ..self }
    }

    /// Whether whole files above 1 MiB move as the compressed chunks that the other end lacks, where
    /// the server offers that; true unless set.
    pub fn delta(self, delta: bool) -> Self {
        Self { delta, ..self }
    }

    /// Leaves out of uploads what `base` holds, a file or version on the destination's server.
    pub fn base(self, base: Url) -> Self {
        Self { base: Some(base), ..self }
    }

    /// Skips files that are unchanged.
    pub fn sync(self, compare: Compare) -> Self {
        Self { sync: Some(compare), ..self }
    }

    /// Remembers in `folder` which files a sync found equal. Without it only this copier remembers, and
    /// another compares their checksums again.
    pub fn sync_cache(mut self, folder: impl Into<PathBuf>) -> Self {
        self.synced.folder = Some(folder.into());
        self
    }

    /// Compares the SHA-256 of the versions that were read and made, after each file. A resumed file is always compared.
    pub fn verify(self, verify: bool) -> Self {
        Self { verify, ..self }
    }

    /// How often in a row to retry after a failed connection. An attempt that gains bytes resets the count.
    pub fn retries(self, retries: u32) -> Self {
        Self { retries, ..self }
    }

    /// Keeps records in `folder`, by which another process resumes a copy. Unfinished downloads then stay.
    /// Every copy removes the records that are seven days old, with their downloads.
    pub fn state_folder(self, folder: impl Into<PathBuf>) -> Self {
        Self { state_folder: Some(folder.into()), ..self }
    }

    fn notice(&self, text: impl fmt::Display) {
        self.pool.options.notices.give(text);
    }
}

impl fmt::Debug for Copier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Copier").finish_non_exhaustive()
    }
}
