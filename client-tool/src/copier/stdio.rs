//! Standard input and output, and other pipes, whose bytes pass only once.

use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use aws_lc_rs::digest::Context;
use blobferry_ftp_proto::data::{Sink, Source};
use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::compare::Side;
use super::ends::Facts;
use super::file::{changed, check_failure};
use super::plan::Job;
use super::retry::Backoff;
use crate::held::{Held, excess, short};
use crate::local::{BLOCK, Output, blocking};
use crate::progress::Meter;
use crate::transfer::Origin;
use crate::write::version_in;
use crate::{Copier, Error, ErrorKind, Place, Result, Summary, Url, digest};

/// Ctrl-C ends the producer too, which looks like the end of the input. Our own signal gets this long.
const SIGNAL_WAIT: Duration = Duration::from_millis(200);

type Block = Result<(u64, Vec<Bytes>)>;

/// The bytes that have passed.
#[derive(Clone)]
struct Tally {
    length: u64,
    digest: Option<Context>,
}

impl Tally {
    fn new(verify: bool) -> Self {
        Self { length: 0, digest: verify.then(digest::start) }
    }

    fn add(&mut self, bytes: &[u8]) {
        self.length += bytes.len() as u64;
        self.digest.iter_mut().for_each(|digest| digest.update(bytes));
    }
}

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

/// Standard input, which fails unless it has `size` bytes.
pub(crate) fn standard_input(size: Option<u64>) -> Result<Source<Error>> {
    tallied_input(Tally::new(false), size).map(|(source, _)| source)
}

fn tallied_input(start: Tally, size: Option<u64>) -> Result<(Source<Error>, oneshot::Receiver<Tally>)> {
    let ((blocks, mut queue), (done, tally)) = (mpsc::channel(4), oneshot::channel());
    // On a thread of the runtime, a read that never returns would hold up its shutdown.
    let reader = std::thread::Builder::new().spawn(move || match read_input(&blocks, start, size) {
        Ok(tally) => _ = done.send(tally),
        Err(error) => _ = blocks.blocking_send(Err(error)),
    });
    reader.map_err(input_error)?;
    Ok((futures::stream::poll_fn(move |context| queue.poll_recv(context)).boxed(), tally))
}

/// The upload ends when `blocks` is dropped, and fails if an error comes first.
fn read_input(blocks: &mpsc::Sender<Block>, mut tally: Tally, size: Option<u64>) -> Result<Tally> {
    let mut buffer = vec![0; BLOCK as usize];
    loop {
        let (offset, data) = match io::stdin().read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            read => (tally.length, &buffer[..read.map_err(input_error)?]),
        };
        tally.add(data);
        if let Some(size) =
            size.filter(|&size| tally.length > size || (data.is_empty() && tally.length < size))
        {
            let found = if data.is_empty() { format!("{offset} of") } else { "more than".into() };
            return Err(Error::new(
                ErrorKind::Incomplete,
                format!("standard input held {found} {size} bytes"),
            ));
        }
        if data.is_empty() {
            std::thread::sleep(SIGNAL_WAIT);
            return Ok(tally);
        }
        let sent = blocks.blocking_send(Ok((offset, vec![Bytes::copy_from_slice(data)])));
        sent.map_err(|_| input_error(io::ErrorKind::BrokenPipe.into()))?;
    }
}

fn input_error(error: io::Error) -> Error {
    Error::new(ErrorKind::Other, format!("cannot read standard input: {error}"))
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
