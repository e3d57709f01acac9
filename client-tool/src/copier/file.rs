//! One file's way through sync, attempts, resume and check.

use std::ops::Range;

use super::compare::Side;
use super::file_state::FileState;
use super::job::Job;
use super::journal::Journal;
use super::retry::Backoff;
use super::route::Route;
use super::stat::Node;
use crate::held::Held;
use crate::local::{BLOCK, Incoming};
use crate::progress::Meter;
use crate::{Compare, Copier, Error, ErrorKind, Place, Result, Summary, digest};

/// How often the version that a copy reads may be deleted under it, as by a rule to keep only the last.
const MAX_LOST_VERSIONS: usize = 5;

struct FileCopy<'a> {
    copier: &'a Copier,
    job: Job,
    meter: &'a Meter,
    journal: Option<Journal>,
    /// What `held` is a part of; `None` unless a transfer is unfinished.
    source: Option<String>,
    held: Held,
    part: Option<Incoming>,
}

impl Copier {
    pub(super) async fn copy_file(&self, job: Job, meter: &Meter) -> Result<Summary> {
        // A single block has nothing to resume.
        let folder = self.state_folder.as_ref().filter(|_| job.size > BLOCK);
        let journal = folder.map(|folder| Journal::new(folder, &job.to));
        let mut copy =
            FileCopy { copier: self, job, meter, journal, source: None, held: Held::default(), part: None };
        copy.load_resume_record().await?;
        let mut backoff = Backoff::default();
        let outcome = loop {
            let waited = match copy.attempt_latest().await {
                Ok(summary) => break Ok(summary),
                Err(error) => backoff.wait(self, error, copy.held.total()).await,
            };
            if let Err(error) = waited {
                break Err(error);
            }
        };
        // The record of a failed upload stays: it tells a sync not to trust what the server kept.
        let is_upload = matches!(copy.job.to, Place::Remote(_));
        if !outcome.as_ref().is_err_and(|error| is_upload || is_transient(error)) {
            copy.discard_progress().await;
        }
        outcome
    }
}

/// Whether the error says nothing against what has been copied so far.
fn is_transient(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Connection | ErrorKind::Login)
}

impl FileCopy<'_> {
    /// Takes up what an earlier process left.
    async fn load_resume_record(&mut self) -> Result<()> {
        let Some(journal) = &self.journal else { return Ok(()) };
        let Some(record) = journal.load().await? else { return Ok(()) };
        if let Place::Local(path) = &self.job.to {
            let name = record.part.unwrap_or_default();
            let Ok(mut part) = Incoming::adopt(path, self.job.links, name, self.held.clone()).await else {
                return Ok(());
            };
            part.set_kept(true);
            self.part = Some(part);
        }
        self.source = Some(record.source);
        self.held.extend(record.ranges.into_iter().map(|(start, end)| start..end));
        Ok(())
    }

    async fn discard_progress(&mut self) {
        if let Some(mut part) = self.part.take() {
            part.set_kept(false);
        }
        self.held = Held::default();
        if self.source.take().is_some()
            && let Some(journal) = &self.journal
        {
            journal.remove().await;
        }
    }

    /// Copies one version of the source, so that a newer one neither gets mixed in nor fails the copy.
    async fn attempt_latest(&mut self) -> Result<Summary> {
        let mut facts = match self.job.known.take().filter(|_| self.source.is_none()) {
            Some(facts) => facts,
            None => self.copier.file_state(&self.job.from).await?,
        };
        // One reading gets one version by the file's name too, and the server's log then has that name.
        if self.reads_once() && facts.version.is_some() {
            match self.attempt(&self.job.from.clone(), &facts).await {
                Err(error) if error.kind() == ErrorKind::Incomplete => {
                    let earlier =
                        std::mem::replace(&mut facts, self.copier.file_state(&self.job.from).await?);
                    if earlier.stamp == facts.stamp {
                        return Err(error);
                    }
                }
                outcome => return outcome,
            }
        }
        for _ in 0..MAX_LOST_VERSIONS {
            let Some(version) = self.job.from.at(facts.version) else { break };
            match self.attempt(&version, &facts).await {
                Err(error) if is_unreadable(&error, &version) => {}
                outcome => return outcome,
            }
            let earlier = std::mem::replace(&mut facts, self.copier.file_state(&self.job.from).await?);
            if earlier.stamp == facts.stamp {
                // The version is still there, but this server does not show it by that path.
                break;
            }
        }
        self.attempt(&self.job.from.clone(), &facts).await
    }

    /// False if a check, a resume or further streams open the source again.
    fn reads_once(&self) -> bool {
        let Copier { verify, sync, pool, .. } = self.copier;
        !verify && sync.is_none() && self.held.total() == 0 && pool.options.streams.unwrap_or(1) == 1
    }

    /// `from` is where the source with these `facts` is read.
    async fn attempt(&mut self, from: &Place, facts: &FileState) -> Result<Summary> {
        if self.source.is_none() && self.can_skip(from, facts).await? {
            self.meter.set(facts.size);
            return Ok(Summary { unchanged: 1, ..Summary::default() });
        }
        let summary = self.resume_or_start(from, facts).await?;
        if self.copier.sync.is_some()
            && let Ok(Node::File(copy)) = self.copier.stat(&self.job.to, self.job.links).await
            && copy.version == summary.version
        {
            self.copier.synced.note_equal(&self.job, facts, &copy).await;
        }
        Ok(summary)
    }

    async fn resume_or_start(&mut self, from: &Place, facts: &FileState) -> Result<Summary> {
        let range = self.job.range_of(facts.size)?;
        let summary = Summary::of_file(range.end - range.start);
        let source = format!("{} {} {}-{}", self.job.from.absolute(), facts.stamp, range.start, range.end);
        let resumed = self.held.total().min(summary.bytes);
        if resumed > 0 && self.source.as_ref() == Some(&source) {
            // Metadata is coarse, and the destination may have been touched: only a checksum tells.
            match self.transfer(from, &source, facts.size, &range, true).await {
                Ok(version) => return Ok(Summary { resumed, version, ..summary }),
                Err(error) if is_transient(&error) => return Err(error),
                Err(error) => self.copier.notice(format!("the resume failed: {error}; starting afresh")),
            }
        } else if resumed > 0 {
            self.copier.notice(format!("the source of {} has changed; starting afresh", self.job.to));
        }
        self.discard_progress().await;
        self.source = Some(source.clone());
        let version = self.transfer(from, &source, facts.size, &range, self.copier.verify).await?;
        Ok(Summary { version, ..summary })
    }

    /// Whether a sync may skip the file. Refuses a copy onto itself.
    async fn can_skip(&self, from: &Place, source: &FileState) -> Result<bool> {
        let (job @ Job { to, links, .. }, Copier { sync, synced, terms, .. }) = (&self.job, self.copier);
        let may_be_same = source.is_written_in_place && matches!(to, Place::Remote(_));
        if sync.is_none() && !may_be_same {
            return Ok(false);
        }
        let copy = match self.copier.stat(to, *links).await {
            Ok(Node::File(copy)) if copy.size == source.size => copy,
            Err(error) if is_transient(&error) => return Err(error),
            _ => return Ok(false),
        };
        if may_be_same && copy.stamp == source.stamp {
            return Err(Error::invalid(format!("{from} and {to} are the same file")));
        }
        if sync.is_none() || !terms.are_met_by(copy.version) {
            return Ok(false);
        }
        if *sync == Some(Compare::Checksum) || !synced.knows(job, source, &copy).await {
            let version = to.at(copy.version);
            let [from, to] = [from, version.as_ref().unwrap_or(to)].map(|place| Side { place, offset: None });
            match self.copier.compare(from, to, source.size).await {
                Ok(()) => {}
                Err(error) if is_transient(&error) => return Err(error),
                // A copy that cannot be read is replaced. A fault of the source shows again then.
                Err(_) => return Ok(false),
            }
        }
        synced.note_equal(job, source, &copy).await;
        Ok(true)
    }

    /// Returns the version that it made.
    async fn transfer(
        &mut self,
        from: &Place,
        source: &str,
        size: u64,
        range: &Range<u64>,
        verify: bool,
    ) -> Result<Option<u64>> {
        let length = range.end - range.start;
        self.held.tag = (length > BLOCK).then(|| digest::number(source));
        if let (Place::Local(path), None) = (&self.job.to, &self.part) {
            let part = Incoming::create(path, self.job.links, length, self.held.clone()).await?;
            if part.is_device() && self.job.is_listed_range() {
                return Err(Error::invalid(format!(
                    "{} is a device; a range in a list needs a file",
                    self.job.to
                )));
            }
            self.part = Some(part);
        }
        if let Some(journal) = &self.journal
            && let Err(error) = journal.save(source, &self.held, self.part.as_ref()).await
        {
            self.copier.notice(format!("{error}; a later run cannot resume this copy"));
            self.journal = None;
        }
        if let Some(part) = &mut self.part {
            part.set_kept(self.journal.is_some());
        }
        let Self { copier, job, meter, held, .. } = &*self;
        let route = Route { copier, job, from, size, range: range.clone(), held, meter };
        let moving = Box::pin(route.move_bytes(self.part.as_ref()));
        let version = match &self.journal {
            Some(journal) => journal.during(moving, source, &self.held, self.part.as_ref()).await?,
            None => moving.await?,
        };
        if verify {
            self.verify(from, version, length)
                .await
                .map_err(|error| check_failure(error, &self.job.to, version))?;
        }
        match self.part.take() {
            Some(part) if self.job.is_listed_range() => part.patch(length, range.start).await?,
            Some(part) => part.publish(length).await?,
            None => {}
        }
        Ok(version)
    }

    /// Checks a download before it gets its name, and an upload as the `version` that it made.
    async fn verify(&self, from: &Place, version: Option<u64>, length: u64) -> Result<()> {
        let offset = self.job.slice.map(|slice| slice.offset);
        let (copy, copy_offset) = match &self.part {
            Some(part) => (Place::Local(part.path().into()), None),
            None => (self.job.to.at(version).unwrap_or_else(|| self.job.to.clone()), offset),
        };
        let [source, copy] = [Side { place: from, offset }, Side { place: &copy, offset: copy_offset }];
        // Another attempt would make another version.
        self.copier.retried(|| self.copier.compare(source, copy, length)).await
    }
}

/// Whether `error` says that `version` cannot be had by its path.
fn is_unreadable(error: &Error, version: &Place) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Invalid | ErrorKind::PermissionDenied)
        && version.url().is_some_and(|version| error.to_string().contains(version.path()))
}

/// Why the check of a copy to `to`, which made `version`, has failed.
pub(super) fn check_failure(error: Error, to: &Place, version: Option<u64>) -> Error {
    match version.zip(to.at(version)) {
        Some((number, made)) if error.kind() == ErrorKind::NotFound && is_unreadable(&error, &made) => {
            let why = format!("version {number} was stored, but moved or deleted before it could be checked");
            Error::new(ErrorKind::Conflict, why).about(to)
        }
        _ => error.about(to),
    }
}
