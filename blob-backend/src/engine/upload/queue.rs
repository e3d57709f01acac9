//! The upload queue: the bounded memory in which the spans of all uploads fill.

use std::{collections::BTreeMap, sync::Arc};

use blobferry_dsi::Result;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    record,
    staging::Staging,
    work::{Pieces, Source, Work},
};
use crate::{engine::tree::shape::SPAN, errors::closed};

/// Charged for each piece beside its length, so that tiny pieces are bounded too.
const PIECE_OVERHEAD: usize = 256;
/// Bounds the number of jobs that hold few bytes.
const MIN_JOB_CHARGE: usize = 256 << 10;
/// The most that one piece is charged.
const MAX_CHARGE: usize = SPAN as usize + PIECE_OVERHEAD;

pub(crate) struct Queue {
    budget: Arc<Semaphore>,
    /// Partial spans hold no more than this. The rest of the budget is always freed as jobs end, so a block
    /// that a client withholds cannot hold up anyone.
    max_waiting: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The partial spans, by the serial number of the upload's handle and the number of the span.
    filling: BTreeMap<(u64, u64), PartialSpan>,
    waiting: usize,
    clock: u64,
}

struct PartialSpan {
    staging: Arc<Staging>,
    pieces: Pieces,
    length: u64,
    charge: OwnedSemaphorePermit,
    began: u64,
}

impl Queue {
    pub(crate) fn new(bytes: u64) -> Self {
        let bytes = bytes.clamp(2 * SPAN, 64 << 30) as usize;
        // The surplus pays the overhead of ordinary pieces.
        let budget = bytes + bytes / 256;
        Self {
            budget: Arc::new(Semaphore::new(budget)),
            max_waiting: budget - MAX_CHARGE.max(budget / 8),
            state: Mutex::default(),
        }
    }

    /// Adds `data`, which lies in one span, once there is room. A span that is full becomes a job.
    pub(super) async fn push(&self, staging: &Arc<Staging>, offset: u64, data: Bytes) -> Result<()> {
        let cost = data.len() + PIECE_OVERHEAD;
        let charge = self.budget.clone().acquire_many_owned(cost as u32).await.map_err(|_| closed())?;
        let key = (staging.serial, offset / SPAN);
        let mut state = self.state.lock();
        state.waiting += cost;
        state.clock += 1;
        let mut span = match state.filling.remove(&key) {
            Some(mut span) => {
                span.charge.merge(charge);
                span
            }
            None => PartialSpan {
                staging: staging.clone(),
                pieces: Pieces::new(),
                length: 0,
                charge,
                began: state.clock,
            },
        };
        span.length += data.len() as u64;
        let (end, before) =
            (offset + data.len() as u64, span.pieces.range(..offset + data.len() as u64).next_back());
        if before.is_some_and(|(start, piece)| start + piece.len() as u64 > offset) {
            staging.fail(&record::overlap(&(offset - staging.plan.start..end - staging.plan.start)));
        }
        span.pieces.insert(offset, data);
        if span.length >= staging.bytes_in_span(key.1) {
            state.dispatch(span);
        } else {
            state.filling.insert(key, span);
        }
        while state.waiting > self.max_waiting {
            let oldest = state.filling.iter().min_by_key(|(_, span)| span.began).map(|(key, _)| *key);
            let Some(oldest) = oldest.and_then(|key| state.filling.remove(&key)) else { break };
            state.dispatch(oldest);
        }
        Ok(())
    }

    /// Starts a job that is complete already, once there is room.
    pub(super) async fn submit(&self, staging: &Arc<Staging>, work: Work) -> Result<()> {
        let mut cost = MIN_JOB_CHARGE;
        if let Work::Parts(_, parts) = &work {
            let bytes =
                |source: &Source| if let Source::Chunk(chunk) = source { chunk.bytes.len() } else { 0 };
            cost = parts
                .iter()
                .map(|(_, source)| bytes(source) + PIECE_OVERHEAD)
                .sum::<usize>()
                .clamp(cost, MAX_CHARGE);
        }
        let charge = self.budget.clone().acquire_many_owned(cost as u32).await.map_err(|_| closed())?;
        staging.clone().start_job(work, charge);
        Ok(())
    }

    /// Starts jobs for the upload's partial spans that began to fill no later than `time`. Returns the
    /// queue's logical clock, which counts pieces.
    pub(super) fn flush(&self, staging: &Staging, time: u64) -> u64 {
        let mut state = self.state.lock();
        for span in state.take(staging, time) {
            state.dispatch(span);
        }
        state.clock
    }

    /// Drops the upload's part-filled spans.
    pub(super) fn forget(&self, staging: &Staging) {
        let mut state = self.state.lock();
        let spans = state.take(staging, u64::MAX);
        state.waiting -= spans.iter().map(|span| span.charge.num_permits()).sum::<usize>();
    }
}

impl State {
    fn take(&mut self, staging: &Staging, time: u64) -> Vec<PartialSpan> {
        let own = (staging.serial, 0)..=(staging.serial, u64::MAX);
        self.filling.extract_if(own, |_, span| span.began <= time).map(|(_, span)| span).collect()
    }

    /// Runs under the queue's lock, so a span is always either filling or a job of its upload.
    fn dispatch(&mut self, span: PartialSpan) {
        self.waiting -= span.charge.num_permits();
        span.staging.start_job(Work::Bytes(span.pieces), span.charge);
    }
}
