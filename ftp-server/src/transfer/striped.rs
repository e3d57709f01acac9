//! Striped transfers, on the front end. The data nodes move the data; the front end passes their markers
//! on to the client, and publishes an upload once all have finished.

use std::{
    ops::Range,
    time::{Duration, SystemTime},
};

use blobferry_dsi::{ByteRanges, Coverage, ErrorKind, StorePath, WriteMode};
use blobferry_ftp_proto::{
    Command, Mode, PerfMarker, RangeMarker, Reply, Restart,
    extension::{Call, Verb},
};
use futures::future::{select_all, try_join_all};

use super::{context::Transfer, log::stored, pending::PendingTransfer, seek::Seeks};
use crate::{
    data::{DataNodes, Node},
    failure::{Outcome, refuse},
    files::resume,
};

/// globus-url-copy hangs if an error overtakes the end of its data connections.
const ERROR_DELAY: Duration = Duration::from_millis(1300);

/// Has `nodes` receive an upload.
pub(super) async fn store(
    transfer: &mut Transfer<'_>,
    mut nodes: DataNodes,
    path: &StorePath,
    mode: WriteMode,
    pending: &PendingTransfer,
    seeks: &Seeks<'_>,
) -> Outcome {
    if transfer.data.mode() != Mode::Extended || pending.checksum.is_some() {
        return Err(refuse(
            504,
            "Operation not supported: a striped upload needs MODE E, and takes no SCKS.",
        ));
    }
    let storage = &*transfer.files.storage;
    if mode == WriteMode::Append && !pending.is_restart() {
        resume::check_append(storage, path).await?;
    } else if matches!(mode, WriteMode::Patch(_)) && !pending.is_restart() {
        seeks.prepare_patch(transfer, path, pending).await?;
    }
    let stripes = storage.stripes().ok_or(ErrorKind::Unsupported)?;
    let upload = stripes.upload_striped(path, pending.upload_options(mode)).await?;

    let call = Call::new(Verb::StoreStripe).with("path", path).with("ticket", hex::encode(upload.ticket()));
    let calls = vec![call; nodes.nodes.len()];
    // A receiving node sends markers all the time, so one that stays silent is frozen.
    let silence = transfer.config.limits.stall_timeout + transfer.config.marker_interval;
    run_on_nodes(transfer, &mut nodes, &ByteRanges::new(), calls, silence).await?;
    let length = pending.held_bytes() + transfer.progress.bytes();
    if let Some(announced) = pending.length.filter(|announced| length < *announced) {
        return Err(refuse(
            426,
            format!("Transfer failed: the data ended after {length} of {announced} bytes."),
        ));
    }
    let published = upload.commit(length).await?;
    transfer.data.endpoint.nodes = Some(nodes);
    Ok(stored(&published))
}

/// Has `nodes` send `part` of the file `source`, but for the ranges that the receiver has `held`. Each node
/// checks that the file which it opens has this `identity`.
pub(super) async fn send(
    transfer: &mut Transfer<'_>,
    mut nodes: DataNodes,
    (source, identity): (&StorePath, &str),
    part: Range<u64>,
    held: &ByteRanges,
) -> Outcome {
    let (length, count) = (part.end - part.start, nodes.nodes.len());
    let call = Call::new(Verb::SendStripe).with("path", source).with("start", part.start);
    let call = call.with("length", length).with("nodes", count).with("identity", identity);
    let calls = (0..count).map(|node| call.clone().with("node", node)).collect();
    // A sending node has no markers, so silence means nothing. The receiver notices a frozen one, and hangs up.
    run_on_nodes(transfer, &mut nodes, held, calls, Duration::MAX).await?;
    held.gaps(&(0..length)).for_each(|sent| transfer.progress.add((sent.end - sent.start) as usize));
    transfer.data.endpoint.nodes = Some(nodes);
    Ok(Reply::new(226, "Transfer complete."))
}

/// Runs one of `calls` on each node, to its end. A node that sends no reply for `silence` fails the transfer.
async fn run_on_nodes(
    transfer: &mut Transfer<'_>,
    DataNodes { nodes, targets, applied }: &mut DataNodes,
    held: &ByteRanges,
    calls: Vec<Call>,
    silence: Duration,
) -> Outcome<()> {
    transfer.control.shutdown.admit_transfer()?;
    let mut settings = transfer.data.commands_for_nodes(nodes.len())?;
    if !targets.is_empty() {
        settings.push(Command::Spor(targets.clone()));
    }
    // Setting them again would close the connections that the last transfer left open.
    let mut setup = if *applied == settings { Vec::new() } else { settings.clone() };
    if !held.is_empty() {
        setup.push(Command::Rest(Restart::Ranges(held.iter().cloned().collect())));
    }
    *applied = settings;
    let (setup, limit) = (&setup, transfer.config.limits.storage_timeout);
    let start = async |(node, call): (&mut Node, Call)| {
        for command in setup {
            node.run(command).await?;
        }
        node.send(&Command::Extension(call)).await?;
        node.next_within(limit).await
    };
    transfer.control.during(try_join_all(nodes.iter_mut().zip(calls).map(start))).await?;
    transfer.control.send(&Reply::new(150, "Beginning transfer.")).await?;
    let outcome = relay_markers(transfer, nodes, silence).await;
    if outcome.is_err() && !transfer.control.is_aborting() {
        nodes.clear();
        tokio::time::sleep(ERROR_DELAY).await;
    }
    outcome
}

/// Passes the nodes' markers on until all have finished, and counts their bytes.
async fn relay_markers(transfer: &mut Transfer<'_>, nodes: &mut [Node], silence: Duration) -> Outcome<()> {
    let mut moved = vec![0; nodes.len()];
    let stripes = nodes.len() as u32;
    let mut busy: Vec<_> =
        nodes.iter_mut().enumerate().map(|node| Box::pin(next_of(node, silence))).collect();
    while !busy.is_empty() {
        let ((stripe, node, reply), _, others) =
            transfer.control.during(async { Outcome::Ok(select_all(busy).await) }).await?;
        let reply = reply?;
        busy = others;
        if let Ok(PerfMarker { bytes, .. }) = PerfMarker::from_reply(&reply) {
            transfer
                .progress
                .add(bytes.saturating_sub(std::mem::replace(&mut moved[stripe], bytes)) as usize);
            transfer
                .control
                .send(&PerfMarker { stripe: stripe as u32, stripes, bytes }.to_reply(SystemTime::now()))
                .await?;
        } else if let Ok(RangeMarker(mut ranges)) = RangeMarker::from_reply(&reply) {
            // To resume, the client must be able to name all its ranges in one REST.
            ranges.truncate(Coverage::MAX_RANGES / 4);
            transfer.control.send(&RangeMarker(ranges).to_reply()).await?;
        }
        if reply.is_preliminary() {
            busy.push(Box::pin(next_of((stripe, node), silence)));
        }
    }
    Ok(())
}

async fn next_of((stripe, node): (usize, &mut Node), silence: Duration) -> (usize, &mut Node, Outcome) {
    let reply = node.next_within(silence).await;
    (stripe, node, reply)
}
