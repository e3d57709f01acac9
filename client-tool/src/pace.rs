use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use blobferry_ftp_proto::data::{Sink, Source};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::{Error, Result};

/// The time that may be made up for, so that the work between two turns does not lower the rate.
const SLACK: Duration = Duration::from_millis(100);
const SHORTEST_STEP: u64 = 1 << 10;

/// A limit on bytes per second, with the end of the last turn. Clones share it; the default is no limit.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pace(Option<(NonZeroU64, Arc<Mutex<Instant>>)>);

impl Pace {
    pub(crate) fn new(rate: NonZeroU64) -> Self {
        Self(Some((rate, Arc::new(Mutex::new(Instant::now())))))
    }

    pub(crate) fn is_limited(&self) -> bool {
        self.0.is_some()
    }

    /// Waits out the time that `bytes` take, so that a file of a single block is limited too.
    pub(crate) async fn admit(&self, bytes: usize) {
        let Some((rate, next)) = &self.0 else { return };
        let turn = {
            let mut next = next.lock();
            let start = Instant::now().checked_sub(SLACK).map_or(*next, |earliest| earliest.max(*next));
            *next = start + Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
            *next
        };
        sleep_until(turn).await;
    }

    /// Cuts blocks to what a quarter of a second allows, so that no turn looks like a stall.
    pub(crate) fn in_steps(&self, source: Source<Error>) -> Source<Error> {
        let Some((rate, _)) = &self.0 else { return source };
        let step = usize::try_from((rate.get() / 4).max(SHORTEST_STEP)).unwrap_or(usize::MAX);
        let cut = move |(mut offset, pieces): (u64, Vec<Bytes>)| {
            let mut steps = Vec::new();
            for mut piece in pieces {
                while !piece.is_empty() {
                    let length = step.min(piece.len());
                    steps.push(Ok((offset, vec![piece.split_to(length)])));
                    offset += length as u64;
                }
            }
            futures::stream::iter(steps)
        };
        source.map_ok(cut).try_flatten().boxed()
    }

    pub(crate) fn source(&self, source: Source<Error>) -> Source<Error> {
        let pace = self.clone();
        let paced = source.and_then(move |(offset, pieces)| {
            let (pace, length) = (pace.clone(), pieces.iter().map(Bytes::len).sum());
            async move {
                pace.admit(length).await;
                Ok((offset, pieces))
            }
        });
        paced.boxed()
    }

    pub(crate) fn sink<S>(&self, sink: Arc<S>) -> Arc<Paced<S>> {
        Arc::new(Paced(self.clone(), sink))
    }
}

pub(crate) struct Paced<S>(Pace, Arc<S>);

#[async_trait]
impl<S: Sink<Error = Error>> Sink for Paced<S> {
    type Error = Error;

    async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        self.0.admit(data.len()).await;
        self.1.write(offset, data).await
    }
}
