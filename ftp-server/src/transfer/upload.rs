//! STOR, APPE and ESTO: receiving a file, and deciding whether it has arrived whole.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use blobferry_dsi::{ErrorKind, MAX_FILE_SIZE, WriteMode};
use blobferry_ftp_proto::{
    Mode, StoreModule,
    data::{CLOSE_DELAY, Direction},
    delta::BASE_KEYS,
    extension::Call,
};
use tokio::sync::Mutex;

use super::{
    batches::Batches, checksum::Verifier, context::Transfer, log::stored, markers::Markers,
    pending::PendingTransfer, seek::Seeks, sink::UploadSink, striped,
};
use crate::{
    failure::{Failure, Outcome, refuse, unsupported},
    files::resume,
};

/// gfal2 loses the cause of a refusal that comes before it has begun to write.
const REFUSAL_PAUSE: Duration = Duration::from_millis(100);

/// One upload command.
pub(crate) struct Upload<'a, 'b> {
    pub(crate) transfer: &'a mut Transfer<'b>,
    pub(crate) pending: PendingTransfer,
    pub(crate) seeks: &'a Seeks<'a>,
}

impl Upload<'_, '_> {
    /// ESTO A: writes the data at an offset of the file.
    pub(crate) async fn esto(self, module: &StoreModule, path: &str) -> Outcome {
        match *module {
            StoreModule::Adjusted { offset } if offset > MAX_FILE_SIZE => Err(refuse(
                501,
                format!("Offset {offset} is beyond the largest file, {MAX_FILE_SIZE} bytes."),
            )),
            StoreModule::Adjusted { offset } => self.store(path, WriteMode::Patch(offset)).await,
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }

    /// ESTO WRITE: an upload with a condition or a message.
    pub(crate) async fn esto_write(mut self, call: &Call) -> Outcome {
        self.transfer.files.storage.versioned().ok_or_else(|| unsupported(call.verb()))?;
        let path: String = call.required("path")?;
        self.pending.terms = self.transfer.files.terms_in(call)?;
        match (call.optional("offset")?, call.optional("append")?.unwrap_or(false)) {
            (None, false) => self.store(&path, WriteMode::Replace).await,
            (None, true) => self.store(&path, WriteMode::Append).await,
            (Some(offset), false) => self.esto(&StoreModule::Adjusted { offset }, &path).await,
            (Some(_), true) => Err(call.fault("offset and append exclude each other").into()),
        }
    }

    /// ESTO DELTA: an upload that sends only the chunks which its bases lack.
    pub(crate) async fn esto_delta(self, call: &Call) -> Outcome {
        let Self { transfer, mut pending, .. } = self;
        let files = transfer.files;
        let store = files.storage.deltas().ok_or_else(|| unsupported(call.verb()))?;
        if transfer.data.mode() != Mode::Extended || pending.checksum.is_some() {
            return Err(refuse(504, "Operation not supported: ESTO DELTA needs MODE E, and takes no SCKS."));
        }
        transfer.data.prepare(Direction::Receive)?;
        let (path, size) = (files.file_path(&call.required::<String>("path")?)?, call.required("size")?);
        let bases = BASE_KEYS.iter().map_while(|key| call.text(key)).map(|base| files.path(base));
        let bases = bases.collect::<Result<Vec<_>, _>>()?;
        (pending.length, pending.terms) = (Some(size), files.terms_in(call)?);
        let upload = store.upload_delta(&path, pending.upload_options(WriteMode::Replace), &bases).await?;
        let batches = Some(Batches::new(upload.clone(), size, pending.held_bytes()));
        receive_and_commit(transfer, UploadSink { batches, ..UploadSink::new(upload) }, None).await
    }

    /// STOR and APPE, and what the other commands come down to.
    pub(crate) async fn store(mut self, path: &str, mode: WriteMode) -> Outcome {
        if let Some(nodes) = self.transfer.data.endpoint.take_nodes(Direction::Receive) {
            let path = self.transfer.files.file_path(path)?;
            return striped::store(self.transfer, nodes, &path, mode, &self.pending, self.seeks).await;
        }
        let due = self.pending.length.map(|length| length.saturating_sub(self.pending.held_bytes()));
        self.transfer.data.prepare(Direction::Receive)?;
        let sink = self.begin(path, mode).await;
        if sink.is_err() {
            tokio::time::sleep(REFUSAL_PAUSE).await;
        }
        receive_and_commit(self.transfer, sink?, due).await
    }

    /// Starts or resumes the upload in the backend.
    async fn begin(&mut self, path: &str, mode: WriteMode) -> Outcome<UploadSink> {
        let Self { transfer, pending, seeks } = self;
        let (storage, path) = (&*transfer.files.storage, transfer.files.file_path(path)?);
        let (framing, is_restart) = (transfer.data.mode(), pending.is_restart());
        // RFC 3659 5.3: after REST, APPE acts as STOR.
        let restarts_stream = framing == Mode::Stream && is_restart;
        let mode = if restarts_stream && mode == WriteMode::Append { WriteMode::Replace } else { mode };
        let is_whole = mode == WriteMode::Replace && !is_restart;
        if pending.checksum.is_some() && !is_whole {
            return Err(refuse(
                504,
                "Operation not supported: SCKS needs the whole file in one upload; use CKSM.",
            ));
        }
        let text = transfer.data.converts_text(is_restart)?.then(Mutex::default);
        let mut start = pending.stream_start(framing)?;
        if matches!(mode, WriteMode::Patch(_)) && !is_restart {
            seeks.prepare_patch(transfer, &path, pending).await?;
        }
        let open_ended = if is_whole { seeks.register(&path, framing, pending) } else { None };
        let mut options = pending.upload_options(mode);
        if mode == WriteMode::Replace && resume::extends_file(storage, &path, start).await? {
            // There is no upload to resume: the client adds to the file that is published.
            options.size_hint = pending.length.map(|length| length.saturating_sub(start));
            (options.mode, options.resume) = (WriteMode::Patch(std::mem::take(&mut start)), None);
        } else if mode == WriteMode::Append && !is_restart {
            resume::check_append(storage, &path).await?;
        }
        let verifier = pending.checksum.take().map(|expected| Arc::new(Mutex::new(Verifier::new(expected))));
        let upload = storage.upload(&path, options).await?;
        Ok(UploadSink { start, text, verifier, open_ended, ..UploadSink::new(upload) })
    }
}

/// Receives an upload that has begun, and publishes it. After a failure, what has arrived is kept for a
/// resume. `due` is the number of bytes that ALLO lets the server expect.
pub(super) async fn receive_and_commit(
    transfer: &mut Transfer<'_>,
    sink: UploadSink,
    due: Option<u64>,
) -> Outcome {
    let (sink, progress) = (Arc::new(sink), transfer.progress);
    match transfer.open(Direction::Receive).await {
        // gfal2 has hung up in order to seek, and its data may still be waiting at the port.
        Err(failure) if sink.seeking(&failure).is_some() => {}
        opened => opened?,
    }

    let (start, mut markers) = (Instant::now(), Markers::new(&sink, progress, transfer.data.mode()));
    if let Err(failure) = receive(transfer, &sink, &mut markers, due).await {
        let is_connected = matches!(failure, Failure::Refused(_));
        let is_sending = is_connected && !transfer.control.is_aborting();
        let delay =
            if is_sending { error_delay(due, progress.bytes(), start.elapsed()) } else { Duration::ZERO };
        if let (Ok(durable), ()) = tokio::join!(markers.save(), tokio::time::sleep(delay))
            && is_connected
        {
            markers.send_ranges(transfer.control, durable).await?;
        }
        return Err(failure);
    }
    Ok(stored(&sink.commit().await?))
}

/// Succeeds only if the data is whole.
async fn receive(
    transfer: &mut Transfer<'_>,
    sink: &Arc<UploadSink>,
    markers: &mut Markers<'_>,
    due: Option<u64>,
) -> Outcome<()> {
    let (start, progress) = (Instant::now(), transfer.progress);
    let is_stream = transfer.data.mode() == Mode::Stream;
    let mut receiving = pin!(transfer.data.endpoint.channels.receive(sink.clone(), progress));
    tokio::select! {
        received = &mut receiving => received?,
        Err(failure) = markers.report(transfer.control, transfer.config.marker_interval) => {
            if let Some(upload) = sink.seeking(&failure) {
                upload.drain(receiving, progress).await;
            }
            return Err(failure);
        }
    }
    if let Some(due) = due.filter(|due| progress.bytes() < *due) {
        let text = format!("Transfer failed: the data ended after {} of {due} bytes.", progress.bytes());
        return Err(refuse(426, text));
    }
    let is_surely_whole = !is_stream || (due == Some(progress.bytes()) && sink.text.is_none());
    // In stream mode, a killed or aborting client ends its data just as a finished one does.
    // Only the control connection shows the difference, so watch that for a moment.
    if !is_surely_whole
        && let Ok(failure) =
            tokio::time::timeout(grace(start.elapsed()), transfer.control.interrupted()).await
    {
        if let Some(upload) = sink.seeking(&failure) {
            upload.drain(async { Outcome::Ok(()) }, progress).await;
        }
        return Err(failure);
    }
    markers.finish(transfer.control).await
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
