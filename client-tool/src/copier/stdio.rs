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
use super::facts::Facts;
use super::file::check_failure;
use super::job::Job;
use super::retry::Backoff;
use super::route::changed;
use crate::held::{Held, excess, short};
use crate::local::{Output, blocking};
use crate::progress::Meter;
use crate::standard_input::{Tally, input_error, tallied_input};
use crate::transfer::{Origin, version_in};
use crate::{Copier, Error, ErrorKind, Place, Result, Summary, Url, digest};

impl Copier {
    pub(super) async fn upload_input(&self, job: &Job, to: &Url, meter: &Meter) -> Result<Summary> {
        let (source, tally) = tallied_input(Tally::new(self.verify), self.input_size)?;
        let held = Held::default();
        let target = self.target(job, to.path(), self.input_size, &held);
        let version = version_in(&self.pool.lease(to).store(&target, source, meter).await?);

        let tally = tally.await.map_err(|_| input_error(io::ErrorKind::UnexpectedEof.into()))?;
        if let Some(sent) = tally.digest {
            let made = job.to.at(version);
            let side = Side { place: made.as_ref().unwrap_or(&job.to), offset: target.patch_at };
            let stored = self.retried(|| self.digest(side, tally.length)).await;
            let checked = stored.and_then(|stored| digest::require_equal(&digest::finish(sent), &stored));
            checked.map_err(|error| check_failure(error, &job.to, version))?;
        }
        Ok(Summary { version, ..Summary::of_file(tally.length) })
    }

    pub(super) async fn download_to_output(&self, job: &Job, meter: &Meter) -> Result<Summary> {
        let (Job { from, to, .. }, options) = (job, &self.pool.options);
        if options.stripe || options.streams.is_some_and(|streams| streams > 1) {
            self.notice(format!("{to} takes its bytes in order, so they come on one stream"));
        }
        let (from, facts) = &self.retried(|| self.fix(from)).await?;
        let range = job.range_of(facts.size)?;
        let tally = Arc::new(Mutex::new(Tally::new(self.verify)));
        let mut output =
            Passage { output: Output::create(to).await?, tally, start: 0, end: range.end - range.start };
        let mut backoff = Backoff::default();
        while let Err(error) = self.continue_output(from, facts, &range, &output, meter).await {
            output.start = output.tally().await?.length;
            backoff.wait(self, error, output.start).await?;
        }
        let tally = output.tally().await?;
        if tally.length != output.end {
            return Err(short(tally.length, output.end).about(from));
        }
        if let Some(written) = tally.digest {
            let side = Side { place: from, offset: job.slice.map(|slice| slice.offset) };
            let source = self.retried(|| self.digest(side, output.end)).await?;
            digest::require_equal(&source, &digest::finish(written)).map_err(|error| error.about(from))?;
        }
        Ok(Summary { resumed: output.start, ..Summary::of_file(tally.length) })
    }

    /// The version that `file` stands for now, or else the file itself.
    async fn fix(&self, file: &Place) -> Result<(Place, Facts)> {
        let facts = self.facts(file).await?;
        if let Some(version) = file.at(facts.version) {
            match self.facts(&version).await {
                Err(error) if error.kind() != ErrorKind::Connection => {}
                found => return found.map(|facts| (version, facts)),
            }
        }
        Ok((file.clone(), facts))
    }

    async fn continue_output(
        &self,
        from: &Place,
        facts: &Facts,
        range: &Range<u64>,
        output: &Passage,
        meter: &Meter,
    ) -> Result<()> {
        let require_unchanged = || async {
            let is_unchanged = output.start == 0 || self.facts(from).await?.stamp == facts.stamp;
            if is_unchanged { Ok(()) } else { Err(changed(from)) }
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
    tally: Arc<Mutex<Tally>>,
    start: u64,
    end: u64,
}

impl Passage {
    /// Waits for a write that is under way.
    async fn tally(&self) -> Result<Tally> {
        let tally = self.tally.clone();
        blocking(Path::new("-"), move |_| Ok(tally.lock().clone())).await
    }
}

#[async_trait]
impl Sink for Passage {
    type Error = Error;

    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        let (output, tally, offset) = (self.output.clone(), self.tally.clone(), self.start + offset);
        if offset + data.len() as u64 > self.end {
            return Err(excess(self.end));
        }
        blocking(Path::new("-"), move |_| {
            let mut tally = tally.lock();
            // The last write of a broken attempt can land after the next attempt has begun.
            let new = data.get(tally.length.saturating_sub(offset) as usize..).unwrap_or_default();
            Ok(output.append(new).map(|()| tally.add(new)))
        })
        .await?
    }
}
