//! Running a SITE command with `key=value` arguments, while keeping its client informed.

use std::{pin::pin, time::Duration};

use blobferry_access::log_operation;
use blobferry_ftp_proto::{
    Reply,
    extension::{Call, Capability, Verb, answer},
};
use futures::future::OptionFuture;
use serde_json::Value;

use super::{deltas, upkeep, versions};
use crate::{
    control::Control,
    failure::{Outcome, unsupported},
    files::Files,
};

/// The longest time between two keep-alive replies, unless the client asks for another.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);

/// Runs `call` for the account `user`. Preliminary replies, at least every `marker_interval`, keep the
/// client from timing out meanwhile.
pub(crate) async fn run_call(
    control: &mut Control,
    files: &Files,
    user: &str,
    call: &Call,
    marker_interval: Duration,
) -> Outcome {
    let mut work = pin!(perform(files, user, call));
    // An FTP client takes the first reply to SITE for the last, so it gets no others unless it asks.
    let usual_pause = marker_interval.min(LONGEST_SILENCE);
    let pause = control.markers.site.or(control.is_gsi().then_some(usual_pause));
    let is_change = is_change(call.verb());
    let mut draining = pin!(control.shutdown.clone().idle_too_long());
    let outcome = loop {
        tokio::select! {
            outcome = &mut work => break outcome,
            failure = control.interrupted(), if !is_change => break Err(failure),
            disconnect = &mut draining, if call.verb() == Verb::Watch => break Err(disconnect.into()),
            Some(()) = OptionFuture::from(pause.map(tokio::time::sleep)) => {}
        }
        match control.send(&answer::keep_alive()).await {
            Ok(()) => {}
            Err(_) if is_change => break work.await,
            Err(disconnect) => break Err(disconnect.into()),
        }
    };
    if is_change || matches!(call.verb(), Verb::Gc | Verb::Scrub) {
        log_operation(call, files.folder.as_str(), &outcome);
    }
    let (parts, last) = answer::split(outcome?);
    if pause.is_none() {
        return Ok(Reply::with_items(
            last.code(),
            "Answer:",
            parts.iter().chain([&last]).flat_map(Reply::items),
        ));
    }
    for part in &parts {
        control.send(part).await?;
    }
    Ok(last)
}

async fn perform(files: &Files, user: &str, call: &Call) -> Outcome<Value> {
    let (storage, missing) = (&files.storage, || unsupported(call.verb()));
    match call.verb().capability() {
        Capability::Versions => {
            versions::perform(storage.versioned().ok_or_else(missing)?, files, call).await
        }
        Capability::Upkeep => upkeep::perform(storage.upkeep().ok_or_else(missing)?, files, user, call).await,
        Capability::Deltas => deltas::perform(storage.deltas().ok_or_else(missing)?, files, call).await,
        _ => Err(missing().into()),
    }
}

/// Whether the verb changes the store. Such a call runs to its end even if the client goes,
/// so that the log tells what became of it.
fn is_change(verb: Verb) -> bool {
    use Verb::*;
    matches!(
        verb,
        AddProvider
            | Clone
            | DrainProvider
            | Merge
            | Rollback
            | Prune
            | Purge
            | Remove
            | RemoveVersion
            | Revert
            | SetPolicy
            | SetQuota
            | Share
            | Unshare
    )
}
