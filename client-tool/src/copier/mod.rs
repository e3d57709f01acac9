//! Whole copy jobs: what to copy is planned first, and then several files move at a time.

mod batch;
mod ends;
mod file;
mod journal;
mod plan;
mod pool;
mod retry;
mod stdio;

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use parking_lot::Mutex;

use self::plan::{Job, Plan};
use self::pool::Pool;
pub(crate) use self::stdio::standard_input;
use crate::held::Held;
use crate::session::Target;
use crate::{Error, Options, Pair, Place, Position, Progress, Result, Summary, Terms, Url};

/// How a sync tells that a file of the same length is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compare {
    /// The destination is newer than the source. Within the same second, checksums decide.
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
    recursive: bool,
    concurrency: usize,
    range: Option<(u64, Option<u64>)>,
    input_size: Option<u64>,
    sync: Option<Compare>,
    terms: Terms,
    verify: bool,
    delta: bool,
    base: Option<Url>,
    retries: u32,
    state_folder: Option<PathBuf>,
}

impl Copier {
    /// The most files that move at a time.
    pub const MAX_CONCURRENCY: usize = 64;

    /// Copies four files at a time, and retries five times.
    pub fn new(options: Options) -> Self {
        Self {
            pool: Pool::new(options),
            recursive: false,
            concurrency: 4,
            range: None,
            input_size: None,
            sync: None,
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
        Self { range: Some((offset, length)), ..self }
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

    /// Compares the SHA-256 of both ends after each file. A resumed file is always compared.
    pub fn verify(self, verify: bool) -> Self {
        Self { verify, ..self }
    }

    /// How often in a row to retry after a failed connection. An attempt that gains bytes resets the count.
    pub fn retries(self, retries: u32) -> Self {
        Self { retries, ..self }
    }

    /// Keeps records in `folder`, by which another process resumes a copy. Unfinished downloads then stay.
    pub fn state_folder(self, folder: impl Into<PathBuf>) -> Self {
        Self { state_folder: Some(folder.into()), ..self }
    }

    /// Copies each source to exactly its destination; see [`resolve`](Self::resolve).
    ///
    /// After a failure no further file is begun, and the first error is returned.
    pub async fn copy(&self, pairs: &[Pair], progress: &Progress) -> Result<Summary> {
        if self.terms != Terms::default() && pairs.iter().any(|pair| !matches!(pair.to, Place::Remote(_))) {
            return Err(Error::invalid("an expected version or a message needs a destination on a server"));
        }
        let Plan { jobs, skipped } = self.plan(pairs).await?;
        for job in &jobs {
            progress.expect(self.range_of(job.size).map_or(0, |range| range.end - range.start));
        }
        let mut summary = Summary { skipped, ..Summary::default() };
        let jobs = self.copy_batches(jobs, &mut summary, progress).await;
        let queue = Mutex::new(Queue { jobs: jobs.into_iter(), outcome: Ok(summary) });
        futures::future::join_all((0..self.concurrency).map(|_| self.work(&queue, progress))).await;
        queue.into_inner().outcome
    }

    async fn work(&self, queue: &Mutex<Queue>, progress: &Progress) {
        loop {
            let Some(job) = queue.lock().next() else { return };
            let meter = progress.meter();
            let copied = match (&job.from, &job.to) {
                (Place::Stdio, Place::Remote(to)) => self.upload_input(to, &meter).await,
                (Place::Remote(_), Place::Stdio) => self.download_to_output(&job.from, &job.to, &meter).await,
                _ => self.copy_file(job, &meter).await,
            };
            match (&mut queue.lock().outcome, copied) {
                (Ok(summary), Ok(file)) => summary.add(file),
                (outcome @ Ok(_), Err(error)) => *outcome = Err(error),
                (Err(_), _) => {}
            }
        }
    }

    fn target<'a>(&self, path: &'a str, size: Option<u64>, held: &'a Held) -> Target<'a> {
        let patch_at = self.range.map(|(offset, _)| offset);
        let position = patch_at.map_or(Position::Whole, Position::Offset);
        let call = (self.terms != Terms::default()).then(|| position.call(path, &self.terms));
        Target { path, patch_at, call, size, held }
    }

    /// What to copy of a source of `size` bytes.
    fn range_of(&self, size: u64) -> Result<Range<u64>> {
        let (offset, length) = self.range.unwrap_or((0, None));
        match length.map_or(Some(size), |length| offset.checked_add(length)) {
            Some(end) if offset <= end && end <= size => Ok(offset..end),
            _ => Err(Error::invalid(format!("the range reaches beyond the end of the source, {size} bytes"))),
        }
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

struct Queue {
    jobs: std::vec::IntoIter<Job>,
    outcome: Result<Summary>,
}

impl Queue {
    fn next(&mut self) -> Option<Job> {
        self.jobs.next().filter(|_| self.outcome.is_ok())
    }
}
