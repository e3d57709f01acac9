//! The checkpoints of a running upload, and the 111 and 112 markers that report them.

use std::{
    convert::Infallible,
    pin::pin,
    sync::Arc,
    time::{Duration, SystemTime},
};

use blobferry_dsi::{ByteRanges, Error};
use blobferry_ftp_proto::{Mode, PerfMarker, RangeMarker, Reply, data::Progress};
use futures::future::OptionFuture;
use tokio::{task::JoinHandle, time::sleep};

use super::sink::UploadSink;
use crate::{control::Control, failure::Outcome};

/// The ranges in one 111 reply, which then fits one TLS record. Clients add up successive markers.
const RANGES_PER_MARKER: usize = 400;

pub(super) struct Markers<'a> {
    sink: &'a Arc<UploadSink>,
    progress: &'a Progress,
    mode: Mode,
    /// A checkpoint has a task of its own: it holds up nothing, and is not cancelled halfway.
    checkpoint: Option<JoinHandle<Result<ByteRanges, Error>>>,
}

impl<'a> Markers<'a> {
    pub(super) fn new(sink: &'a Arc<UploadSink>, progress: &'a Progress, mode: Mode) -> Self {
        Self { sink, progress, mode, checkpoint: None }
    }

    /// Takes checkpoints, sends markers and watches the control connection. It ends only in a failure, so run it
    /// beside the transfer. `interval` is the time between markers, unless the client has set one with TREV.
    pub(super) async fn report(&mut self, control: &mut Control, interval: Duration) -> Outcome<Infallible> {
        // A client that wants no ranges still gets its checkpoints.
        let checkpoint_interval = control.markers.upload_ranges.or(None).unwrap_or(interval);
        let progress_interval = control.markers.upload_progress.or(Some(interval));
        let (mut checkpoint_due, mut progress_due) =
            (pin!(sleep(checkpoint_interval)), pin!(sleep(progress_interval.unwrap_or(interval))));
        loop {
            tokio::select! {
                failure = control.interrupted() => return Err(failure),
                () = &mut checkpoint_due => {
                    checkpoint_due.set(sleep(checkpoint_interval));
                    self.checkpoint.get_or_insert_with(|| {
                        let sink = self.sink.clone();
                        tokio::spawn(async move { sink.checkpoint().await })
                    });
                }
                () = &mut progress_due, if progress_interval.is_some() => {
                    progress_due.set(sleep(progress_interval.unwrap_or(interval)));
                    self.send(control, self.performance()).await?;
                }
                Some(durable) = OptionFuture::from(self.checkpoint.as_mut()) => {
                    self.checkpoint = None;
                    self.send_ranges(control, durable.map_err(Error::from)??).await?;
                }
            }
        }
    }

    /// Reports the total, and waits for a checkpoint that is under way.
    pub(super) async fn finish(&mut self, control: &mut Control) -> Outcome<()> {
        if !control.markers.upload_progress.is_off() {
            self.send(control, self.performance()).await?;
        }
        self.await_checkpoint().await
    }

    /// Keeps what a failed upload has received, for a restart.
    pub(super) async fn save(&mut self) -> Outcome<ByteRanges> {
        self.await_checkpoint().await?;
        Ok(self.sink.save().await?)
    }

    /// Sends the 111 markers for the ranges that are `durable`.
    pub(super) async fn send_ranges(&self, control: &mut Control, durable: ByteRanges) -> Outcome<()> {
        if control.markers.upload_ranges.is_off() {
            return Ok(());
        }
        for ranges in durable.into_iter().collect::<Vec<_>>().chunks(RANGES_PER_MARKER) {
            self.send(control, RangeMarker(ranges.to_vec()).to_reply()).await?;
        }
        Ok(())
    }

    async fn await_checkpoint(&mut self) -> Outcome<()> {
        if let Some(checkpoint) = self.checkpoint.take() {
            checkpoint.await.map_err(Error::from)??;
        }
        Ok(())
    }

    /// Sends nothing in stream mode: plain FTP clients would take a marker for the last reply.
    async fn send(&self, control: &mut Control, marker: Reply) -> Outcome<()> {
        if self.mode != Mode::Stream {
            control.send(&marker).await?;
        }
        Ok(())
    }

    fn performance(&self) -> Reply {
        PerfMarker { stripe: 0, stripes: 1, bytes: self.progress.bytes() }.to_reply(SystemTime::now())
    }
}
