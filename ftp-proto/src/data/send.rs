use std::{
    io::{self, IoSlice},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::Fuse};
use tokio::{io::AsyncWriteExt, sync::Mutex, task::JoinSet};

use super::{ChannelError, Connection, Progress, Source, TransferError, dial::Dialer, in_use::InUse};
use crate::block::Header;

/// The sending end of one transfer.
pub(super) struct Sender<E> {
    source: Mutex<Fuse<Source<E>>>,
    progress: Progress,
}

impl<E: Send + 'static> Sender<E> {
    pub(super) fn new(source: Source<E>, progress: Progress) -> Arc<Self> {
        // A source that has failed has not ended: no stream may send its EOD.
        let source = futures::stream::unfold(Some(source), async |source| {
            let Some(mut source) = source else { return std::future::pending().await };
            let item = source.next().await?;
            let rest = item.is_ok().then_some(source);
            Some((item, rest))
        });
        Arc::new(Self { source: Mutex::new(source.boxed().fuse()), progress })
    }

    /// Sends in stream mode and closes the connection.
    pub(super) async fn stream(
        self: Arc<Self>,
        connection: Box<dyn Connection>,
        linger: Duration,
    ) -> Result<(), TransferError<E>> {
        let mut connection = InUse::new(connection);
        self.progress.count_stream();
        connection.reset_on_close(true).map_err(ChannelError::from)?;
        while let Some((_, pieces)) = self.next().await? {
            self.write(&mut connection, &[], &pieces).await?;
        }
        connection.reset_on_close(false).map_err(ChannelError::from)?;
        connection.shutdown().await.map_err(ChannelError::from)?;
        let mut connection = connection.release();
        // Closing with unread input, such as TLS tickets, would reset the connection and cut off the tail.
        tokio::spawn(async move {
            let _ =
                tokio::time::timeout(linger, tokio::io::copy(&mut connection, &mut tokio::io::sink())).await;
        });
        Ok(())
    }

    /// Sends in MODE E on the `cached` connections, and on new ones up to `streams`; returns them all.
    pub(super) async fn blocks(
        self: Arc<Self>,
        mut cached: Vec<Box<dyn Connection>>,
        streams: usize,
        (place, senders): (u64, u64),
        dialer: Dialer,
    ) -> Result<Vec<Box<dyn Connection>>, TransferError<E>> {
        let streams = streams.max(cached.len());
        let mut tasks = JoinSet::new();
        for index in 0..streams {
            let (sender, dialer, reused) = (self.clone(), dialer.clone(), cached.pop().map(InUse::new));
            let end =
                Header::end((index == 0 && place == 0).then_some(senders.saturating_mul(streams as u64)));
            tasks.spawn(async move {
                let connection = match reused {
                    Some(connection) => connection,
                    None => InUse::new(dialer.dial().await?),
                };
                sender.blocks_on(connection, end).await
            });
        }
        while let Some(finished) = tasks.join_next().await {
            cached.push(finished.map_err(ChannelError::from)??);
        }
        Ok(cached)
    }

    async fn blocks_on(
        &self,
        mut connection: InUse<Box<dyn Connection>>,
        end: Header,
    ) -> Result<Box<dyn Connection>, TransferError<E>> {
        self.progress.count_stream();
        connection.reset_on_close(true).map_err(ChannelError::from)?;
        while let Some((offset, pieces)) = self.next().await? {
            let length = pieces.iter().map(|piece| piece.len() as u64).sum();
            self.write(&mut connection, &Header::data(offset, length).encode(), &pieces).await?;
        }
        self.write(&mut connection, &end.encode(), &[]).await?;
        connection.reset_on_close(false).map_err(ChannelError::from)?;
        Ok(connection.release())
    }

    async fn next(&self) -> Result<Option<(u64, Vec<Bytes>)>, TransferError<E>> {
        let next = async { self.source.lock().await.try_next().await };
        self.progress.excused(next).await.map_err(TransferError::Local)
    }

    async fn write(
        &self,
        connection: &mut Box<dyn Connection>,
        header: &[u8],
        pieces: &[Bytes],
    ) -> Result<(), ChannelError> {
        let parts = std::iter::once(header).chain(pieces.iter().map(|piece| &piece[..]));
        let mut slices: Vec<_> = parts.filter(|part| !part.is_empty()).map(IoSlice::new).collect();
        let (mut unsent, mut unsent_header) = (&mut slices[..], header.len());
        while !unsent.is_empty() {
            let written = connection.write_vectored(unsent).await?;
            if written == 0 {
                return Err(io::Error::from(io::ErrorKind::WriteZero).into());
            }
            IoSlice::advance_slices(&mut unsent, written);
            self.progress.add(written.saturating_sub(unsent_header));
            unsent_header = unsent_header.saturating_sub(written);
        }
        Ok(connection.flush().await?)
    }
}
