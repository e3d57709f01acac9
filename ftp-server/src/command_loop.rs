//! Taking a session's commands in turn, and sending their replies in the same order.

use std::convert::Infallible;

use blobferry_ftp_proto::Command;

use crate::{
    failure::{Disconnect, Failure},
    session::Session,
    transfer::{PendingTransfer, TransferLog},
};

/// Answers commands until the session is over, and says why it is.
pub(crate) async fn run(mut session: Session<'_>) -> Result<Infallible, Disconnect> {
    let stall_timeout = session.shared.config.limits.stall_timeout;
    loop {
        let next = tokio::select! {
            biased;
            Some(reply) = session.pipeline.next_reply() => {
                session.control.send(&reply).await?;
                continue;
            }
            next = session.control.next() => next,
            never = session.data.watch_port(stall_timeout) => match never {},
        };
        if let Ok(command) = &next
            && try_to_overlap(&mut session, command).await?
        {
            continue;
        }
        while let Some(reply) = session.pipeline.next_reply().await {
            session.control.send(&reply).await?;
        }
        let outcome = match next {
            Ok(command) => session.execute(command).await,
            Err(failure) => Err(failure),
        };
        session.control.ticker = None;
        match outcome {
            Ok(reply) | Err(Failure::Refused(reply)) => session.control.send(&reply).await?,
            Err(Failure::GarbledTransfer(reply)) => {
                session.end_failed_transfer();
                session.control.send(&reply).await?;
            }
            Err(Failure::Disconnect(disconnect)) => return Err(disconnect),
        }
    }
}

/// Runs `command` while earlier small uploads are still being stored, if it is an ALLO or a STOR that the
/// pipeline takes. Returns whether it did; its reply is then queued in the pipeline.
async fn try_to_overlap(session: &mut Session<'_>, command: &Command) -> Result<bool, Disconnect> {
    let Session { control, data, files, pending, pipeline, upload_time, login, .. } = session;
    if upload_time.is_some() || !pipeline.has_room() || control.shutdown.admit_transfer().is_err() {
        return Ok(false);
    }
    data.endpoint.close_after_failure();
    match command {
        Command::Allo(length) => pipeline.queue(pending.allo(*length)),
        Command::Stor(name) => {
            let upload = pipeline.admit(name, pending, files, data);
            let Some((upload, log)) = upload.zip(TransferLog::begin(login, files, data, command)) else {
                return Ok(false);
            };
            *pending = PendingTransfer::default();
            pipeline.receive(upload, control, data, files.storage.clone(), log).await?;
        }
        _ => return Ok(false),
    }
    Ok(true)
}
