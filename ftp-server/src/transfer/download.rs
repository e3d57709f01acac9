//! RETR and ERET, and the sending of listings.

use std::{ops::Range, sync::Arc, time::UNIX_EPOCH};

use blobferry_dsi::{Error, ErrorKind, Metadata, Reader, Storage, StorePath, stream_range};
use blobferry_ftp_proto::{
    Reply, RetrieveModule, StripeLayout,
    data::{Direction, Progress, Source},
};
use futures::{StreamExt, TryStreamExt, stream};

use super::{ascii, stripes};
use crate::{
    failure::{Outcome, refuse, within},
    session::Session,
};

const ALONE: Sender = Sender { turn: (0, 1), identity: None };
/// Nodes take turns by the span, so that no chunk is read by two.
const NODE_LAYOUT: StripeLayout = StripeLayout::Blocked(4 << 20);

/// This server's part in a download.
pub(super) struct Sender<'a> {
    /// Its place among the nodes that send, and their number.
    pub(super) turn: (u64, u64),
    /// The [`identity`] of what the front end has opened.
    pub(super) identity: Option<&'a str>,
}

impl Session<'_> {
    pub(super) async fn eret(&mut self, module: &RetrieveModule, path: &str, progress: &Progress) -> Outcome {
        match *module {
            RetrieveModule::Partial { offset, length } => {
                self.retrieve(path, offset..offset.saturating_add(length), ALONE, progress).await
            }
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }

    pub(super) async fn retr(&mut self, path: &str, progress: &Progress) -> Outcome {
        self.retrieve(path, 0..u64::MAX, ALONE, progress).await
    }

    /// Sends what the receiver lacks of `part`. Its offsets count from the start of the part.
    pub(super) async fn retrieve(
        &mut self,
        path: &str,
        part: Range<u64>,
        Sender { turn, identity: expected }: Sender<'_>,
        progress: &Progress,
    ) -> Outcome {
        let pending = std::mem::take(&mut self.pending);
        self.data.prepare(Direction::Send)?;
        let is_text = self.data.converts_text(&pending)?;
        pending.stream_start(self.data.channels.mode())?;
        let path = self.path(path)?;
        let limit = self.shared.config.limits.storage_timeout;
        let reader = within(limit, self.storage.open(&path)).await?;
        if expected.is_some_and(|expected| expected != identity(reader.metadata())) {
            return Err(replaced().into());
        }
        let length = part.end.min(reader.metadata().size).saturating_sub(part.start);
        if let Some(held) = pending.held.last().filter(|held| held.end > length) {
            return Err(refuse(
                554,
                format!("Cannot restart at {}: there are only {length} bytes.", held.end),
            ));
        }

        if let Some(crew) = self.take_nodes(true) {
            let (source, identity) =
                within(limit, name_for_nodes(&*self.storage, &path, reader.metadata())).await?;
            return self
                .send_striped(
                    crew,
                    (&source, &identity),
                    part.start..part.start + length,
                    &pending.held,
                    progress,
                )
                .await;
        }
        let lacking: Vec<_> = pending.held.gaps(&(0..length)).collect();
        let (layout, count) = (self.data.layout, self.data.channels.targets().len().max(1) as u64);
        let sources = (0..count).map(|stripe| {
            let own = move |gap| stripes::share(NODE_LAYOUT, length, turn, gap);
            let share = move |gap| stripes::share(layout, length, (stripe, count), gap);
            let source =
                read(reader.clone(), part.start, lacking.clone().into_iter().flat_map(own).flat_map(share));
            if is_text { as_text(source) } else { source }
        });
        self.send(sources.collect(), progress).await
    }

    /// Sends one source to each stripe.
    pub(super) async fn send(&mut self, sources: Vec<Source<Error>>, progress: &Progress) -> Outcome {
        let limit = self.shared.config.limits.storage_timeout;
        let limited = |source| {
            stream::try_unfold(source, move |mut source: Source<Error>| async move {
                Ok::<_, Error>(within(limit, source.try_next()).await?.map(|block| (block, source)))
            })
            .boxed()
        };
        let sources = sources.into_iter().map(limited).collect();
        self.data.open(self.control, Direction::Send).await?;
        self.control.during(self.data.channels.send_stripes(sources, progress)).await?;
        Ok(Reply::new(226, "Transfer complete."))
    }
}

/// The path at which nodes find the file that was `opened` at `path`, and its [`identity`] there.
async fn name_for_nodes(
    storage: &dyn Storage,
    path: &StorePath,
    opened: &Metadata,
) -> Result<(StorePath, String), Error> {
    let source = version_path(path, opened.version)?;
    if source == *path {
        return Ok((source, identity(opened)));
    }
    let version = storage.stat(&source).await?;
    if storage.stat(path).await?.unique != opened.unique {
        return Err(replaced());
    }
    Ok((source, identity(&version)))
}

/// Tells a version from one with the same number, of another file that has taken the name.
fn identity(file: &Metadata) -> String {
    let time = file.modified.duration_since(UNIX_EPOCH).unwrap_or_default();
    format!("{}-{}-{}", file.unique, file.size, time.as_nanos())
}

fn replaced() -> Error {
    Error::new(ErrorKind::Unavailable, "another file took the name as the download began; try again")
}

/// The path of the `version` that `path` stands for now.
fn version_path(path: &StorePath, version: Option<u64>) -> Result<StorePath, Error> {
    let is_fixed = path.names().any(|name| name == ".versions") || path.names().next() == Some(".pins");
    match (path.name(), version) {
        (Some(name), Some(number)) if !is_fixed => {
            path.resolve("../.versions")?.join(name)?.join(&number.to_string())
        }
        _ => Ok(path.clone()),
    }
}

/// Reads `ranges`, which count from `origin`.
fn read(
    reader: Arc<dyn Reader>,
    origin: u64,
    ranges: impl Iterator<Item = Range<u64>> + Send + 'static,
) -> Source<Error> {
    stream::iter(ranges)
        .flat_map(move |range| stream_range(reader.clone(), origin + range.start..origin + range.end))
        .map_ok(move |(offset, pieces)| (offset - origin, pieces))
        .boxed()
}

fn as_text(source: Source<Error>) -> Source<Error> {
    source
        .map_ok(|(offset, pieces)| (offset, pieces.iter().map(|piece| ascii::to_wire(piece)).collect()))
        .boxed()
}
