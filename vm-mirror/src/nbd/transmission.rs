//! The requests of one connection, carried out at once and answered as they finish.

use std::{io, sync::Arc};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
};
use tokio_util::sync::CancellationToken;

use super::{
    Export,
    handshake::Negotiated,
    outcome::{Answer, Refusal},
    protocol::MAX_PAYLOAD,
    reply,
    request::Request,
};

/// The data that a connection may hold. When it is used up, no more requests are read.
const BUDGET: u32 = MAX_PAYLOAD;
const MAX_IN_FLIGHT: u32 = 128;

/// A request keeps its share of the budget until its reply is sent, which bounds the queue.
type Finished = (Request, Result<Answer, Refusal>, OwnedSemaphorePermit);

pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite,
    export: Export,
    negotiated: Negotiated,
    stopping: CancellationToken,
) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let (finished, mut replies) = mpsc::unbounded_channel();
    let receiving = stopping.run_until_cancelled(receive(reader, export, negotiated, finished));
    let sending = async move {
        while let Some((request, outcome, _share)) = replies.recv().await {
            writer.write_all_buf(&mut reply::encode(request, outcome, negotiated.structured)).await?;
        }
        Ok(())
    };
    let (received, sent) = tokio::join!(receiving, sending);
    received.unwrap_or(Ok(())).and(sent)
}

async fn receive(
    mut reader: impl AsyncRead + Unpin,
    export: Export,
    negotiated: Negotiated,
    finished: mpsc::UnboundedSender<Finished>,
) -> io::Result<()> {
    let budget = Arc::new(Semaphore::new(BUDGET as usize));
    while !finished.is_closed() {
        let mut header = [0; Request::SIZE];
        reader.read_exact(&mut header).await?;
        let request = Request::parse(&header)?;
        if request.is_disconnect() {
            break;
        }
        let cost = request.memory().clamp(BUDGET / MAX_IN_FLIGHT, BUDGET);
        let share = budget.clone().acquire_many_owned(cost).await.map_err(io::Error::other)?;
        if let Err(refusal) = request.check(&export, negotiated) {
            tokio::io::copy(&mut (&mut reader).take(request.payload().into()), &mut tokio::io::sink())
                .await?;
            let _ = finished.send((request, Err(refusal), share));
            continue;
        }
        let mut payload = vec![0; request.payload() as usize];
        reader.read_exact(&mut payload).await?;
        let (mirror, finished) = (export.mirror.clone(), finished.clone());
        tokio::spawn(async move {
            let _ = finished.send((request, request.perform(&mirror, payload.into()).await, share));
        });
    }
    Ok(())
}
