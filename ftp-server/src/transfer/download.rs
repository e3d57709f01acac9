//! RETR, ERET, and the other commands that send something: listings and backups.

use std::{ops::Range, sync::Arc, time::UNIX_EPOCH};

use blobferry_dsi::{Error, ErrorKind, Metadata, Reader, Storage, StorePath, stream_range};
use blobferry_ftp_proto::{
    Reply, RetrieveModule, StripeLayout,
    data::{Direction, Source},
    extension::Verb,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::{ascii, context::Transfer, pending::PendingTransfer, striped};
use crate::{
    data::stripes,
    failure::{Outcome, refuse, unsupported},
    files::{Listings, Style},
};

/// A download that this server sends all by itself.
const ALONE: Sender = Sender { turn: (0, 1), identity: None };
/// Data nodes take turns at every 4 MiB. No chunk crosses such a border, so none is read by two nodes.
const NODE_LAYOUT: StripeLayout = StripeLayout::Blocked(4 << 20);

/// This server's part in a download.
pub(super) struct Sender<'a> {
    /// Its index among the data nodes that send, and how many they are.
    pub(super) turn: (u64, u64),
    /// The [`identity`] of the file that the front end has opened. A data node must find the same.
    pub(super) identity: Option<&'a str>,
}

pub(crate) async fn retr(transfer: &mut Transfer<'_>, pending: &PendingTransfer, path: &str) -> Outcome {
    send_file(transfer, pending, path, 0..u64::MAX, ALONE).await
}

pub(crate) async fn eret(
    transfer: &mut Transfer<'_>,
    pending: &PendingTransfer,
    module: &RetrieveModule,
    path: &str,
) -> Outcome {
    match *module {
        RetrieveModule::Partial { offset, length } => {
            send_file(transfer, pending, path, offset..offset.saturating_add(length), ALONE).await
        }
        _ => Err(ErrorKind::Unsupported.into()),
    }
}

/// LIST, NLST, MLSD and MLSR.
pub(crate) async fn list(
    transfer: &mut Transfer<'_>,
    listings: &Listings,
    argument: &str,
    style: Style,
) -> Outcome {
    transfer.data.prepare(Direction::Send)?;
    let text = listings.text(transfer.files, argument, style).await?;
    transfer.send(vec![text]).await?;
    // A stream that is cut off ends like a whole one, so the reply gives the length to compare with.
    Ok(Reply::new(226, format!("Transfer complete; listed {} bytes.", transfer.progress.bytes())))
}

/// ERET BACKUP.
pub(crate) async fn backup(transfer: &mut Transfer<'_>, pending: &PendingTransfer) -> Outcome {
    transfer.data.prepare(Direction::Send)?;
    if pending.is_restart() || transfer.data.converts_text(false)? {
        return Err(refuse(504, "Operation not supported: a backup needs TYPE I, and cannot be restarted."));
    }
    let upkeep = transfer.files.storage.upkeep().ok_or_else(|| unsupported(Verb::Backup))?;
    let mut sent = 0;
    let source = upkeep.backup().await?.map_ok(move |piece| {
        let offset = sent;
        sent += piece.len() as u64;
        (offset, vec![piece])
    });
    transfer.send(vec![source.boxed()]).await
}

/// Sends `part` of a file, but for the ranges that the receiver holds. Those ranges, and the offsets on
/// the wire, count from the start of the part.
pub(super) async fn send_file(
    transfer: &mut Transfer<'_>,
    pending: &PendingTransfer,
    path: &str,
    part: Range<u64>,
    Sender { turn, identity: expected }: Sender<'_>,
) -> Outcome {
    transfer.data.prepare(Direction::Send)?;
    let is_text = transfer.data.converts_text(pending.is_restart())?;
    pending.stream_start(transfer.data.mode())?;
    let (storage, path) = (&*transfer.files.storage, transfer.files.path(path)?);
    let reader = storage.open(&path).await?;
    if expected.is_some_and(|expected| expected != identity(reader.metadata())) {
        return Err(replaced().into());
    }
    let length = part.end.min(reader.metadata().size).saturating_sub(part.start);
    if let Some(held) = pending.held.last().filter(|held| held.end > length) {
        return Err(refuse(554, format!("Cannot restart at {}: there are only {length} bytes.", held.end)));
    }

    if let Some(nodes) = transfer.data.endpoint.take_nodes(Direction::Send) {
        let (source, identity) = name_for_nodes(storage, &path, reader.metadata()).await?;
        let part = part.start..part.start + length;
        return striped::send(transfer, nodes, (&source, &identity), part, &pending.held).await;
    }
    let lacking: Vec<_> = pending.held.gaps(&(0..length)).collect();
    let (layout, count) =
        (transfer.data.layout, transfer.data.endpoint.channels.targets().len().max(1) as u64);
    let sources = (0..count).map(|stripe| {
        let of_this_node = move |gap| stripes::share(NODE_LAYOUT, length, turn, gap);
        let of_this_stripe = move |gap| stripes::share(layout, length, (stripe, count), gap);
        let source = read(
            reader.clone(),
            part.start,
            lacking.clone().into_iter().flat_map(of_this_node).flat_map(of_this_stripe),
        );
        if is_text { as_text(source) } else { source }
    });
    transfer.send(sources.collect()).await
}

/// A path at which data nodes find the very version that was `opened` at `path`, even if a newer one is
/// published meanwhile; and its [`identity`] there.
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
