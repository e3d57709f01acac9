//! Standard input and output, and other pipes, whose bytes pass only once.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use blobferry_ftp_proto::data::Sink;
use bytes::Bytes;
use parking_lot::Mutex;

use super::compare::Side;
use super::file::check_failure;
use super::file_state::FileState;
use super::job::Job;
use super::retry::Backoff;
use super::route::source_changed;
use crate::held::{Held, excess, short};
use crate::local::{Output, blocking};
use crate::progress::Meter;
use crate::standard_input::{RunningTotal, counted_input, input_error};
use crate::transfer::{Origin, version_in};
use crate::{Copier, Error, ErrorKind, Place, Result, Summary, Url, digest};

impl Copier {
    pub(super) async fn upload_input(&self, job: &Job, to: &Url, meter: &Meter) -> Result<Summary> {
        let (source, total) = counted_input(RunningTotal::new(self.verify), self.input_size)?;
        let held = Held::default();
        let target = self.target(job, to.path(), self.input_size, &held);
        let version = version_in(&self.pool.lease(to).store(&target, source, meter).await?);

        let total = total.await.map_err(|_| input_error(io::ErrorKind::UnexpectedEof.into()))?;
        if let Some(sent) = total.digest {
            let made = job.to.at(version);
            let side = Side { place: made.as_ref().unwrap_or(&job.to), offset: target.patch_at };
            let stored = self.retried(|| self.digest(side, total.length)).await;
            let checked = stored.and_then(|stored| digest::require_equal(&digest::finish(sent), &stored));
            checked.map_err(|error| check_failure(error, &job.to, version))?;
        }
        Ok(Summary { version, ..Summary::of_file(total.length) })
    }

    pub(super) async fn download_to_output(&self, job: &Job, meter: &Meter) -> Result<Summary> {
        let (Job { from, to, .. }, options) = (job, &self.pool.options);
        if options.stripe || options.streams.is_some_and(|streams| streams > 1) {
            self.notice(format!("{to} takes its bytes in order, so they come on one stream"));
        }
        let (from, facts) = &self.retried(|| self.fix(from)).await?;
        let range = job.range_of(facts.size)?;
        let total = Arc::new(Mutex::new(RunningTotal::new(self.verify)));
        let mut output =
            Passage { output: Output::create(to).await?, total, start: 0, end: range.end - range.start };
        let mut backoff = Backoff::default();
        while let Err(error) = self.continue_output(from, facts, &range, &output, meter).await {
            output.start = output.total().await?.length;
            backoff.wait(self, error, output.start).await?;
        }
        let total = output.total().await?;
        if total.length != output.end {
            return Err(short(total.length, output.end).about(from));
        }
        if let Some(written) = total.digest {
            let side = Side { place: from, offset: job.slice.map(|slice| slice.offset) };
            let source = self.retried(|| self.digest(side, output.end)).await?;
            digest::require_equal(&source, &digest::finish(written)).map_err(|error| error.about(from))?;
        }
        Ok(Summary { resumed: output.start, ..Summary::of_file(total.length) })
    }

    /// The version that `file` stands for now, or else the file itself.
    async fn fix(&self, file: &Place) -> Result<(Place, FileState)> {
        let facts = self.file_state(file).await?;
        if let Some(version) = file.at(facts.version) {
            match self.file_state(&version).await {
                Err(error) if error.kind() != ErrorKind::Connection => {}
                found => return found.map(|facts| (version, facts)),
            }
        }
        Ok((file.clone(), facts))
    }

    async fn continue_output(
        &self,
        from: &Place,
        facts: &FileState,
        range: &Range<u64>,
        output: &Passage,
        meter: &Meter,
    ) -> Result<()> {
        let require_unchanged = || async {
            let is_unchanged = output.start == 0 || self.file_state(from).await?.stamp == facts.stamp;
            if is_unchanged { Ok(()) } else { Err(source_changed(from)) }
        };
        require_unchanged().await?;
        if let Place::Remote(url) = from
            && (output.start < output.end || facts.size == 0)
        {
            let origin = Origin { path: url.path(), size: facts.size, range: range.clone() };
            meter.set(output.start);
            // One stream keeps the bytes in order.
            self.pool
                .lease(url)
                .fetch(&origin, &(output.start..output.end), 1, output.clone().into(), meter)
                .await?;
        }
        require_unchanged().await
    }
}

/// Takes the transfer of the bytes from `start` to `end`.
#[derive(Clone)]
struct Passage {
    output: Arc<Output>,
    total: Arc<Mutex<RunningTotal>>,
    start: u64,
    end: u64,
}

impl Passage {
    /// Waits for a write that is under way.
    async fn total(&self) -> Result<RunningTotal> {
        let total = self.total.clone();
        blocking(Path::new("-"), move |_| Ok(total.lock().clone())).await
    }
}

#[async_trait]
impl Sink for Passage {
    type Error = Error;

    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        let (output, total, offset) = (self.output.clone(), self.total.clone(), self.start + offset);
        if offset + data.len() as u64 > self.end {
            return Err(excess(self.end));
        }
        blocking(Path::new("-"), move |_| {
            let mut total = total.lock();
            // The last write of a broken attempt can land after the next attempt has begun.
            let new = data.get(total.length.saturating_sub(offset) as usize..).unwrap_or_default();
            Ok(output.append(new).map(|()| total.add(new)))
        })
        .await?
    }
}
