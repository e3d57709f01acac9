//! A transfer from one server to another.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use blobferry_ftp_proto::data::Sink;
use blobferry_ftp_proto::{PerfMarker, Reply};
use bytes::Bytes;
use futures::StreamExt;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use crate::held::{excess, short};
use crate::progress::Meter;
use crate::session::{Session, Target};
use crate::transfer::Origin;
use crate::{Client, Error, Options, Progress, Result};

const MAX_STRIPES: u32 = 1024;

impl Client {
    /// Has this server send to that of `receiver`, in MODE E, where a failing sender cannot pass for the end.
    pub(crate) async fn send_to(
        &mut self,
        origin: &Origin<'_>,
        receiver: &mut Client,
        target: &Target<'_>,
        meter: &Meter,
    ) -> Result<Reply> {
        let (mut from, mut to) = tokio::try_join!(self.take_session(), receiver.take_session())?;
        tokio::try_join!(from.prepare_third_party(), to.prepare_third_party())?;
        let streams = from.sending_streams(Some(origin.length()));
        if from.try_quic_to(&mut to).await {
            from.set_parallelism(streams).await?;
        } else {
            let addresses = to.ask_server_for_stripes(self.options.stripe).await?;
            from.ask_server_to_connect(addresses, streams).await?;
        }
        // Both must skip the same ranges, so no marker may be read in between.
        from.skip(target.held).await?;
        to.begin_store(target).await.map_err(|error| error.about(target.path))?;
        from.control.send(origin.command(&(0..origin.length()))).await?;
        let stored = watch((&mut from, origin), (&mut to, target), &self.options, meter).await?;
        self.keep(from);
        receiver.keep(to);
        Ok(stored)
    }

    /// Like `send_to`, but the bytes pass through this host, at the pace of `receiver`.
    pub(crate) async fn relay_to(
        &mut self,
        origin: &Origin<'_>,
        receiver: &mut Client,
        target: &Target<'_>,
        meter: &Meter,
    ) -> Result<Reply> {
        let ((blocks, queue), gaps) = (mpsc::channel(4), target.held.gaps(origin.length()));
        let fetching = async {
            let uncounted = Progress::default().meter();
            for gap in gaps {
                let relay = Arc::new(Relay { blocks: blocks.clone(), range: gap.clone(), passed: 0.into() });
                self.fetch(origin, &gap, 1, relay.clone(), &uncounted).await?;
                let (passed, due) = (relay.passed.load(Relaxed), gap.end - gap.start);
                if passed != due {
                    return Err(short(passed, due).about(origin.path));
                }
            }
            // If the upload has failed, its own error says why.
            let _ = blocks.send(None).await;
            Ok(())
        };
        let source = futures::stream::try_unfold(queue, async |mut queue| {
            let block = queue.recv().await.ok_or_else(|| Error::connection("the download broke off"))?;
            Ok(block.map(|block| (block, queue)))
        });
        let ((), stored) = tokio::try_join!(fetching, receiver.store(target, source.boxed(), meter))?;
        Ok(stored)
    }
}

/// Hands the download of `range` to an upload, to which only `None` means the end.
struct Relay {
    blocks: mpsc::Sender<Option<(u64, Vec<Bytes>)>>,
    range: Range<u64>,
    passed: AtomicU64,
}

#[async_trait]
impl Sink for Relay {
    type Error = Error;

    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        let (length, due) = (data.len() as u64, self.range.end - self.range.start);
        if self.passed.fetch_add(length, Relaxed) + length > due {
            return Err(excess(due));
        }
        let _ = self.blocks.send(Some((self.range.start + offset, vec![data]))).await;
        Ok(())
    }
}

/// Waits for both final replies, and returns the receiver's. Only its markers show that data still moves.
async fn watch(
    (from, origin): (&mut Session, &Origin<'_>),
    (to, target): (&mut Session, &Target<'_>),
    options: &Options,
    meter: &Meter,
) -> Result<Reply> {
    let (mut is_sent, mut stored) = (false, None);
    let (base, mut stripes) = (target.held.total(), HashMap::new());
    let (mut done, mut counted, mut last_move) = (base, base, Instant::now());
    loop {
        let outcome = stored.take_if(|_| is_sent);
        let shown = if outcome.is_some() { origin.length() } else { done.min(origin.length()) };
        meter.add_transferred(shown.saturating_sub(counted));
        counted = counted.max(shown);
        meter.set(shown);
        if let Some(reply) = outcome {
            return Ok(reply);
        }
        let limit = if is_sent { options.long_timeout() } else { options.timeout };
        tokio::select! {
            biased;
            reply = to.control.next_reply(), if stored.is_none() => {
                let reply = reply.map_err(|error| error.about(target.path))?;
                if let Ok(marker) = PerfMarker::from_reply(&reply) {
                    stripes.insert(marker.stripe % MAX_STRIPES, marker.bytes);
                }
                let now = stripes.values().copied().fold(base, u64::saturating_add).max(target.held.total());
                stored = Some(reply).filter(|reply| !reply.is_preliminary());
                if now > done || stored.is_some() {
                    (done, last_move) = (now, Instant::now());
                }
            }
            reply = from.control.final_reply(), if !is_sent => {
                reply.map_err(|error| error.about(origin.path))?;
                is_sent = true;
            }
            () = sleep(limit.saturating_sub(last_move.elapsed())) => {
                return Err(Error::connection(format!("no data moved between the servers for {limit:?}")));
            }
        }
    }
}
