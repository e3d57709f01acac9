//! Small files, many to a round trip. Whatever a batch leaves undone is copied on its own, which
//! retries and names the cause of a failure.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use futures::{StreamExt, stream};

use super::job::Job;
use crate::held::Held;
use crate::local::{BLOCK, Incoming, Links, Outgoing, blocking};
use crate::{Copier, Place, Progress, Result, Summary, Terms, Url};

const MAX_FILES: usize = 200;
const MAX_BYTES: u64 = 8 << 20;
/// The commands of a batch fit the server's queue, and its questions a socket's buffer.
const MAX_PATH_BYTES: usize = 24 << 10;
/// Downloads that are synced at a time.
const WRITES: usize = 16;

impl Job {
    /// The two ends, if one is a local file, and whether that is the source.
    fn ends(&self) -> Option<(&Path, &Url, bool)> {
        match (&self.from, &self.to) {
            (Place::Local(path), Place::Remote(url)) => Some((path, url, true)),
            (Place::Remote(url), Place::Local(path)) => Some((path, url, false)),
            _ => None,
        }
    }
}

/// How many of the first `jobs`, which are small and have ends, go together.
fn batch_len(jobs: &[Job]) -> usize {
    let Some((_, server, direction)) = jobs.first().and_then(Job::ends) else { return 0 };
    let (mut bytes, mut path_bytes) = (0, 0);
    let fits = |job: &&Job| {
        job.ends().is_some_and(|(_, url, is_upload)| {
            (bytes, path_bytes) = (bytes + job.size, path_bytes + url.path().len());
            is_upload == direction
                && url.is_same_server(server)
                && bytes <= MAX_BYTES
                && path_bytes <= MAX_PATH_BYTES
        })
    };
    jobs.iter().take(MAX_FILES).take_while(fits).count().max(1)
}

impl Copier {
    /// Copies the small files among `jobs`, and returns the jobs that are left.
    pub(super) async fn copy_batches(
        &self,
        jobs: Vec<Job>,
        summary: &mut Summary,
        progress: &Progress,
    ) -> Vec<Job> {
        let is_plain = self.sync.is_none() && self.base.is_none() && !self.verify;
        let is_plain = is_plain && self.terms == Terms::default() && !self.pool.options.stripe;
        let is_small = |job: &Job| job.size <= BLOCK && job.slice.is_none() && !job.is_to_stream;
        let (small, mut rest): (Vec<_>, Vec<_>) =
            jobs.into_iter().partition(|job| is_plain && is_small(job) && job.ends().is_some());
        // Once a batch has done nothing, the server lacks them or is away.
        let is_futile = AtomicBool::new(false);
        let (mut small, mut batches) = (small.into_iter(), Vec::new());
        while let length @ 1.. = batch_len(small.as_slice()) {
            batches.push(self.copy_batch(small.by_ref().take(length).collect(), &is_futile));
        }
        let mut batches = stream::iter(batches).buffer_unordered(self.concurrency);
        while let Some((jobs, lengths)) = batches.next().await {
            let mut lengths = lengths.into_iter();
            for job in jobs {
                let Some(length) = lengths.next().flatten() else {
                    rest.push(job);
                    continue;
                };
                summary.add(Summary::of_file(length));
                let meter = progress.meter();
                meter.set(length);
                meter.add_transferred(length);
            }
        }
        rest
    }

    async fn copy_batch(&self, jobs: Vec<Job>, is_futile: &AtomicBool) -> (Vec<Job>, Vec<Option<u64>>) {
        let lengths = match jobs[0].ends().filter(|_| jobs.len() > 1 && !is_futile.load(Relaxed)) {
            Some((_, server, true)) => self.upload_batch(server, &jobs).await,
            Some((_, server, false)) if self.delta => self.download_batch(server, &jobs).await,
            _ => return (jobs, Vec::new()),
        };
        is_futile.fetch_or(lengths.is_empty(), Relaxed);
        (jobs, lengths)
    }

    /// The length of each file that was stored, as far as the batch got.
    async fn upload_batch(&self, server: &Url, jobs: &[Job]) -> Vec<Option<u64>> {
        let mut client = self.pool.lease(server);
        if !client.offers_pipeline().await {
            return Vec::new();
        }
        let ends = || jobs.iter().filter_map(Job::ends);
        let paths: Vec<_> = ends().map(|(path, ..)| path.to_owned()).collect();
        let read = move |_: &Path| Ok(paths.iter().map_while(|path| Outgoing::read_small(path)).collect());
        let contents: Vec<Bytes> = blocking(Path::new(""), read).await.unwrap_or_default();
        client.store_all(ends().map(|(_, url, _)| url.path()).zip(contents).collect()).await
    }

    async fn download_batch(&self, server: &Url, jobs: &[Job]) -> Vec<Option<u64>> {
        let ends = || jobs.iter().filter_map(|job| Some((job.ends()?, job)));
        let sources: Vec<_> = ends().map(|((_, url, _), job)| (url.path(), job.size)).collect();
        let contents = self.pool.lease(server).fetch_all(&sources).await;
        let saves: Vec<_> =
            ends().zip(contents).map(|(((path, ..), job), data)| save(path, job.links, data)).collect();
        stream::iter(saves).buffered(WRITES).map(Result::ok).collect().await
    }
}

async fn save(path: &Path, links: Links, content: Bytes) -> Result<u64> {
    let size = content.len() as u64;
    let file = Incoming::create(path, links, size, Held::default()).await?;
    blobferry_ftp_proto::data::Sink::write(&*file.window(0..size), 0, content).await?;
    file.publish(size).await.map(|()| size)
}
