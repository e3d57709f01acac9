//! ALLO, SCKS, STOR, APPE and ESTO: receiving, and the decision that an upload is whole.

#[path = "checksum.rs"]
mod checksum;
#[path = "batches.rs"]
mod delta;
#[path = "markers.rs"]
mod markers;
#[path = "seek.rs"]
mod seek;
#[path = "sink.rs"]
mod sink;

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use blobferry_dsi::{Error, ErrorKind, MAX_FILE_SIZE, Metadata, StorePath, Upload, UploadOptions, WriteMode};
use blobferry_ftp_proto::{
    Mode, Reply, StoreModule,
    data::{CLOSE_DELAY, Direction, Progress},
};
pub(super) use checksum::Checksum;
use checksum::Verifier;
use markers::Markers;
pub(crate) use seek::OpenEndedUploads;
use sink::UploadSink;
use tokio::sync::Mutex;

use super::PendingTransfer;
use crate::{
    failure::{Failure, Outcome, refuse, within},
    session::Session,
};

/// What the reply to an upload says before the number of its version.
const STORED_AS: &str = "Transfer complete; stored as version ";
/// gfal2 loses the cause of a refusal that comes before it has begun to write.
const REFUSAL_PAUSE: Duration = Duration::from_millis(100);

impl Session<'_> {
    pub(super) fn allo(&mut self, length: u64) -> Reply {
        self.pending.length = Some(length);
        Reply::new(200, "Length noted.")
    }

    pub(super) fn scks(&mut self, algorithm: &str, digest: String) -> Outcome {
        self.pending.checksum = Some(Checksum { algorithm: algorithm.parse()?, digest });
        Ok(Reply::new(200, "Checksum noted."))
    }

    pub(super) async fn esto(&mut self, module: &StoreModule, path: &str, progress: &Progress) -> Outcome {
        match *module {
            StoreModule::Adjusted { offset } if offset > MAX_FILE_SIZE => Err(refuse(
                501,
                format!("Offset {offset} is beyond the largest file, {MAX_FILE_SIZE} bytes."),
            )),
            StoreModule::Adjusted { offset } => self.store(path, WriteMode::Patch(offset), progress).await,
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }

    pub(super) async fn store(&mut self, path: &str, mode: WriteMode, progress: &Progress) -> Outcome {
        let pending = std::mem::take(&mut self.pending);
        if let Some(crew) = self.take_nodes(false) {
            return self.store_striped(crew, self.file_path(path)?, mode, pending, progress).await;
        }
        let held: u64 = pending.held.iter().map(|range| range.end - range.start).sum();
        let due = pending.length.map(|length| length.saturating_sub(held));
        self.data.prepare(Direction::Receive)?;
        let limit = self.shared.config.limits.storage_timeout;
        let sink = within(limit, self.begin_upload(path, mode, pending)).await;
        if sink.is_err() {
            tokio::time::sleep(REFUSAL_PAUSE).await;
        }
        self.receive_and_commit(sink?, due, progress).await
    }

    /// Receives an upload that has begun, and publishes it.
    async fn receive_and_commit(
        &mut self,
        sink: UploadSink,
        due: Option<u64>,
        progress: &Progress,
    ) -> Outcome {
        let sink = Arc::new(sink);
        match self.data.open(self.control, Direction::Receive).await {
            // Its data may be waiting at the port.
            Err(failure) if sink.seeking(&failure).is_some() => {}
            opened => opened?,
        }

        let (start, mut markers) = (Instant::now(), Markers::new(&sink, progress, self.data.channels.mode()));
        if let Err(failure) = self.receive(&sink, &mut markers, due, progress).await {
            let is_heard = matches!(failure, Failure::Refused(_));
            let is_sending = is_heard && !self.control.is_aborting();
            let delay =
                if is_sending { error_delay(due, progress.bytes(), start.elapsed()) } else { Duration::ZERO };
            if let (Ok(durable), ()) = tokio::join!(markers.save(), tokio::time::sleep(delay))
                && is_heard
            {
                markers.ranges(self.control, durable).await?;
            }
            return Err(failure);
        }
        Ok(stored(&sink.commit().await?))
    }

    /// Like `take_in`, for blocks of any length that go into `upload` as they are.
    pub(super) async fn take_in_plain(&mut self, upload: Arc<dyn Upload>, progress: &Progress) -> Outcome {
        let limit = self.shared.config.limits.storage_timeout;
        self.receive_and_commit(UploadSink::new(upload, limit), None, progress).await
    }

    pub(super) fn file_path(&self, path: &str) -> Outcome<StorePath> {
        if path.ends_with('/') {
            return Err(Error::new(ErrorKind::IsADirectory, "a file's name cannot end in /").into());
        }
        self.path(path)
    }

    async fn begin_upload(
        &mut self,
        path: &str,
        mode: WriteMode,
        pending: PendingTransfer,
    ) -> Outcome<UploadSink> {
        let path = self.file_path(path)?;
        // RFC 3659 5.3: after REST, APPE acts as STOR.
        let restarts_stream = self.data.channels.mode() == Mode::Stream && !pending.held.is_empty();
        let mode = if restarts_stream && mode == WriteMode::Append { WriteMode::Replace } else { mode };
        let is_whole = mode == WriteMode::Replace && pending.held.is_empty();
        if pending.checksum.is_some() && !is_whole {
            return Err(refuse(
                504,
                "Operation not supported: SCKS needs the whole file in one upload; use CKSM.",
            ));
        }
        let text = self.data.converts_text(&pending)?.then(Mutex::default);
        let mut start = pending.stream_start(self.data.channels.mode())?;
        if matches!(mode, WriteMode::Patch(_)) && pending.held.is_empty() {
            self.prepare_patch(&path, &pending).await?;
        }
        let stream = if is_whole { self.note_stream(&path, &pending) } else { None };
        let mut options = UploadOptions::default();
        (options.mode, options.size_hint, options.terms) = (mode, pending.length, pending.terms);
        options.tag = pending.tag;
        if mode == WriteMode::Replace && self.extends_file(&path, start).await? {
            options.size_hint = pending.length.map(|length| length.saturating_sub(start));
            options.mode = WriteMode::Patch(std::mem::take(&mut start));
        } else if !pending.held.is_empty() {
            options.resume = Some(pending.held);
        } else if mode == WriteMode::Append {
            self.check_append(&path).await?;
        }
        Ok(UploadSink {
            upload: self.storage.upload(&path, options).await?,
            limit: self.shared.config.limits.storage_timeout,
            start,
            text,
            batches: None,
            stream,
            verifier: pending.checksum.map(|expected| Arc::new(Mutex::new(Verifier::new(expected)))),
        })
    }

    /// Succeeds if the data is whole. `due` is the number of bytes that ALLO lets the server expect.
    async fn receive(
        &mut self,
        sink: &Arc<UploadSink>,
        markers: &mut Markers<'_>,
        due: Option<u64>,
        progress: &Progress,
    ) -> Outcome<()> {
        let start = Instant::now();
        let is_stream = self.data.channels.mode() == Mode::Stream;
        let mut receiving = pin!(self.data.channels.receive(sink.clone(), progress));
        tokio::select! {
            received = &mut receiving => received?,
            Err(failure) = markers.report(self.control, self.shared.config.marker_interval) => {
                if let Some(stream) = sink.seeking(&failure) {
                    stream.drain(receiving, progress).await;
                }
                return Err(failure);
            }
        }
        if let Some(due) = due.filter(|due| progress.bytes() < *due) {
            let text = format!("Transfer failed: the data ended after {} of {due} bytes.", progress.bytes());
            return Err(refuse(426, text));
        }
        let is_surely_whole = !is_stream || (due == Some(progress.bytes()) && sink.text.is_none());
        // A client that is killed or aborts ends its stream like any other; the control connection tells.
        if !is_surely_whole
            && let Ok(failure) =
                tokio::time::timeout(grace(start.elapsed()), self.control.interrupted()).await
        {
            if let Some(stream) = sink.seeking(&failure) {
                stream.drain(async { Outcome::Ok(()) }, progress).await;
            }
            return Err(failure);
        }
        markers.finish(self.control).await
    }
}

pub(super) fn stored(file: &Metadata) -> Reply {
    match file.version {
        Some(version) => Reply::new(226, format!("{STORED_AS}{version}.")),
        None => Reply::new(226, "Transfer complete."),
    }
}

/// The version that a reply of [`stored`] names.
pub(crate) fn stored_version(reply: &Reply) -> Option<u64> {
    reply.text().strip_prefix(STORED_AS)?.strip_suffix('.')?.parse().ok()
}

/// How long after the end of its data a client must still be connected. The wait grows with the
/// upload's time: small files stay quick, and large ones, whose tail the backend is still storing,
/// get a margin for a busy host or network.
fn grace(upload_time: Duration) -> Duration {
    (upload_time / 4).clamp(Duration::from_millis(5), Duration::from_millis(100))
}

/// How long to hold back the reply to an upload that failed midway. globus-url-copy hangs if the
/// reply comes while its writes still succeed. Most senders soon block once the server has stopped
/// reading. One fed by a slow pipe does not, so its connections are closed first.
fn error_delay(announced: Option<u64>, bytes: u64, upload_time: Duration) -> Duration {
    const SENDER_BLOCKS: Duration = Duration::from_millis(300);
    /// In bytes a second: enough to fill the socket buffers in that time.
    const FAST: f64 = 32e6;
    let is_slow = upload_time > SENDER_BLOCKS && (bytes as f64) < FAST * upload_time.as_secs_f64();
    if announced.is_none() && is_slow { CLOSE_DELAY + SENDER_BLOCKS } else { SENDER_BLOCKS }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_slow_pipe_is_reset_before_its_reply() {
        let second = Duration::from_secs(1);
        assert!(error_delay(None, 1 << 20, second) > CLOSE_DELAY);
        assert!(error_delay(Some(1 << 30), 1 << 20, second) < CLOSE_DELAY);
        assert!(error_delay(None, 1 << 30, second) < CLOSE_DELAY);
        assert!(error_delay(None, 100, second / 100) < CLOSE_DELAY);
    }
}
