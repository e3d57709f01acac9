//! Carries a plan out: the folders, then small files in batches, then the other files several at a time.

use parking_lot::Mutex;

use super::job::Job;
use super::plan::{Plan, Step};
use super::spool::Spool;
use crate::{Copier, Place, Progress, Result, Summary};

/// The files that are copied on their own.
struct Queue {
    jobs: Spool<Job>,
    /// The numbers of the unread pages, and the rest of the one before them.
    unread: tokio::sync::Mutex<(std::ops::Range<usize>, std::vec::IntoIter<Job>)>,
    /// Ranges of a list go one at a time and in their order, since they may share a destination.
    range_turn: tokio::sync::Mutex<()>,
    outcome: Mutex<Result<Summary>>,
}

impl Queue {
    /// `None` at the end, and after a failure.
    async fn next(&self) -> Result<Option<Job>> {
        let (pages, page) = &mut *self.unread.lock().await;
        while page.len() == 0
            && let Some(number) = pages.next()
        {
            *page = self.jobs.page(number).await?.into_iter();
        }
        Ok(page.next().filter(|_| self.outcome.lock().is_ok()))
    }
}

impl Copier {
    pub(super) async fn run(&self, plan: Plan, progress: &Progress) -> Result<Summary> {
        let outcome = self.run_steps(plan, progress).await;
        if let Err(error) = self.synced.save().await {
            self.notice(format!("{error}; the next sync compares the files again"));
        }
        // Only now, so that this copy could use its own record whatever its age.
        self.expire_records().await;
        outcome
    }

    async fn run_steps(&self, plan: Plan, progress: &Progress) -> Result<Summary> {
        let mut summary = Summary::default();
        for number in plan.pages() {
            let mut folders = Vec::new();
            for step in plan.page(number).await? {
                match step {
                    Step::Folder(place, links) => folders.push((place, links)),
                    Step::File(job) => {
                        progress.expect(job.range_of(job.size).map_or(0, |it| it.end - it.start))
                    }
                    Step::Skipped(path) => summary.skipped.push(path),
                }
            }
            self.make_folders(&folders).await?;
        }
        let mut jobs = Spool::new();
        for number in plan.pages() {
            let page = plan.page(number).await?.into_iter().filter_map(Step::into_job).collect();
            for job in self.copy_batches(page, &mut summary, progress).await {
                jobs.push(job).await?;
            }
        }
        drop(plan);
        let unread = (jobs.pages(), Vec::new().into_iter()).into();
        let queue = Queue { jobs, unread, range_turn: ().into(), outcome: Ok(summary).into() };
        futures::future::join_all((0..self.concurrency).map(|_| self.work(&queue, progress))).await;
        queue.outcome.into_inner()
    }

    async fn work(&self, queue: &Queue, progress: &Progress) {
        while let Some(copied) = self.copy_next(queue, progress).await.transpose() {
            match (&mut *queue.outcome.lock(), copied) {
                (Ok(summary), Ok(file)) => summary.add(file),
                (outcome @ Ok(_), Err(error)) => *outcome = Err(error),
                (Err(_), _) => return,
            }
        }
    }

    async fn copy_next(&self, queue: &Queue, progress: &Progress) -> Result<Option<Summary>> {
        let Some(job) = queue.next().await? else { return Ok(None) };
        let _turn = if job.is_listed_range() { Some(queue.range_turn.lock().await) } else { None };
        let meter = progress.meter();
        let copied = match (&job.from, &job.to) {
            (Place::Stdio, Place::Remote(to)) => self.upload_input(&job, to, &meter).await,
            _ if job.is_to_stream => self.download_to_output(&job, &meter).await,
            _ => self.copy_file(job, &meter).await,
        };
        copied.map(Some)
    }
}
