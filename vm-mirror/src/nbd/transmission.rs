//! The requests of one connection, carried out at once and answered as they finish.

use std::{io, sync::Arc};

use futures::FutureExt;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    sync::{Mutex, Semaphore},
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

/// The sending half of a connection, which its requests share.
struct Replies<W> {
    /// The error of the first reply that failed takes the writer's place.
    writer: Mutex<io::Result<W>>,
    structured: bool,
    /// Ends the replies that still wait for the client.
    closed: CancellationToken,
}

pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Send + 'static,
    export: Export,
    negotiated: Negotiated,
    stopping: CancellationToken,
) -> io::Result<()> {
    let (reader, writer) = tokio::io::split(stream);
    let (structured, closed) = (negotiated.structured, CancellationToken::new());
    let _close_on_drop = closed.clone().drop_guard();
    let replies = Arc::new(Replies { writer: Mutex::new(Ok(writer)), structured, closed });
    let budget = Arc::new(Semaphore::new(BUDGET as usize));
    let received = stopping.run_until_cancelled(receive(reader, export, negotiated, &budget, &replies)).await;
    // A request keeps its share until its reply is sent, so this waits for all of them.
    let _idle = budget.acquire_many(BUDGET).await;
    let sent = std::mem::replace(&mut *replies.writer.lock().await, Err(io::ErrorKind::BrokenPipe.into()));
    received.unwrap_or(Ok(())).and(sent.map(drop))
}

async fn receive(
    mut reader: impl AsyncRead + Unpin,
    export: Export,
    negotiated: Negotiated,
    budget: &Arc<Semaphore>,
    replies: &Arc<Replies<impl AsyncWrite + Unpin + Send + 'static>>,
) -> io::Result<()> {
    while !replies.closed.is_cancelled() {
        let mut header = [0; Request::SIZE];
        reader.read_exact(&mut header).await?;
        let request = Request::parse(&header)?;
        if request.is_disconnect() {
            break;
        }
        let cost = request.memory().clamp(BUDGET / MAX_IN_FLIGHT, BUDGET);
        let share = budget.clone().acquire_many_owned(cost).await.map_err(io::Error::other)?;
        let payload = match request.check(&export, negotiated) {
            Ok(()) => {
                let mut payload = vec![0; request.payload() as usize];
                reader.read_exact(&mut payload).await?;
                Ok(payload)
            }
            Err(refusal) => {
                let mut unwanted = (&mut reader).take(request.payload().into());
                tokio::io::copy(&mut unwanted, &mut tokio::io::sink()).await?;
                Err(refusal)
            }
        };
        let (mirror, replies) = (export.mirror.clone(), replies.clone());
        let mut answering = Box::pin(async move {
            let outcome = async { request.perform(&mirror, payload?.into()).await }.await;
            replies.send(request, &outcome).await;
            drop((outcome, share));
        });
        // A read from memory is over at once, and a task would cost more than the read.
        if answering.as_mut().now_or_never().is_none() {
            tokio::spawn(answering);
        }
    }
    Ok(())
}

impl<W: AsyncWrite + Unpin> Replies<W> {
    async fn send(&self, request: Request, outcome: &Result<Answer, Refusal>) {
        let sending = async {
            let mut writer = self.writer.lock().await;
            if let Ok(open) = &mut *writer
                && let Err(error) = reply::send(open, request, outcome, self.structured).await
            {
                *writer = Err(error);
                self.closed.cancel();
            }
        };
        self.closed.run_until_cancelled(sending).await;
    }
}
