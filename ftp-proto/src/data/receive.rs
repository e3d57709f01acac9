use std::{io, ops::Range, pin::pin, sync::Arc};

use bytes::BufMut;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    task::JoinSet,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{
    ChannelError, Connection, Progress, QuicPath, Security, Settings, Sink, TransferError, buffer::PIECE_LEN,
    in_use::InUse, listener::Listener,
};
use crate::{
    ProtocolError,
    block::{EndCount, Header},
};

/// Blocks pass through in pieces, so this guards no memory: a longer one is a broken header.
const MAX_BLOCK_LEN: u64 = 1 << 32;

/// The receiving end of one transfer.
pub(super) struct Receiver<S> {
    sink: Arc<S>,
    settings: Settings,
    progress: Progress,
    ends: Mutex<EndCount>,
    complete: CancellationToken,
}

/// Where a receiver's new connections come from.
pub(super) enum Arrivals<'a> {
    Tcp(&'a mut Listener, &'a Arc<dyn Security>),
    Quic(&'a QuicPath),
}

impl Arrivals<'_> {
    /// Cancelling the call loses nothing.
    async fn next(&mut self, settings: &Settings) -> Result<Box<dyn Connection>, ChannelError> {
        match self {
            Self::Tcp(listener, security) => listener.accept(security, settings).await,
            Self::Quic(path) => path.accept().await,
        }
    }
}

type Received<T, S> = Result<T, TransferError<<S as Sink>::Error>>;

impl<S: Sink> Receiver<S> {
    pub(super) fn new(sink: Arc<S>, settings: Settings, progress: Progress) -> Arc<Self> {
        Arc::new(Self {
            sink,
            settings,
            progress,
            ends: Mutex::default(),
            complete: CancellationToken::new(),
        })
    }

    /// Receives in stream mode until the connection ends.
    pub(super) async fn stream(self: Arc<Self>, connection: Box<dyn Connection>) -> Received<(), S> {
        let mut connection = InUse::new(connection);
        self.progress.count_stream();
        // In a task of its own, the copy goes on whatever else the caller's task waits for.
        let task = tokio::spawn(async move {
            self.copy(&mut connection, 0..u64::MAX).await?;
            // The data is whole, whether or not the sender is still there to hear the goodbye.
            let _ = connection.release().shutdown().await;
            Ok(())
        });
        AbortOnDropHandle::new(task).await.map_err(ChannelError::from)?
    }

    /// Receives in MODE E on the `cached` connections and on new ones; returns those that stay open.
    pub(super) async fn blocks(
        self: Arc<Self>,
        cached: Vec<Box<dyn Connection>>,
        cached_are_needed: bool,
        mut arrivals: Arrivals<'_>,
    ) -> Received<Vec<Box<dyn Connection>>, S> {
        let (mut tasks, mut open) = (JoinSet::new(), Vec::new());
        for connection in cached {
            tasks.spawn(self.clone().blocks_on(InUse::new(connection), cached_are_needed));
        }
        while !(tasks.is_empty() && self.complete.is_cancelled()) {
            tokio::select! {
                biased;
                Some(finished) = tasks.join_next() => open.extend(finished.map_err(ChannelError::from)??),
                accepted = arrivals.next(&self.settings), if !self.complete.is_cancelled() => {
                    let accepted = accepted.map(InUse::new);
                    if tasks.len() + open.len() >= self.settings.max_streams {
                        return Err(ChannelError::TooManyStreams(self.settings.max_streams).into());
                    }
                    tasks.spawn(self.clone().blocks_on(accepted?, false));
                }
            }
        }
        Ok(open.into_iter().map(InUse::release).collect())
    }

    /// Reads one connection up to its EOD, and returns it if it can serve the next transfer.
    async fn blocks_on(
        self: Arc<Self>,
        mut connection: InUse<Box<dyn Connection>>,
        is_needed: bool,
    ) -> Received<Option<InUse<Box<dyn Connection>>>, S> {
        let mut bytes = [0; Header::LEN];
        // A connection that has sent nothing is no part of this transfer: it may stay idle, or go
        // unless it is needed.
        let mut filled = tokio::select! {
            biased;
            () = self.complete.cancelled() => return Ok(Some(connection)),
            read = connection.read(&mut bytes) => match read {
                Ok(0) | Err(_) if is_needed => return Err(ChannelError::Truncated.into()),
                Ok(0) | Err(_) => return Ok(None),
                Ok(length) if Header::is_foreign(&bytes[..length]) => return Ok(None),
                Ok(length) => length,
            },
        };
        self.progress.count_stream();
        let mut has_data = false;
        loop {
            connection.read_exact(&mut bytes[filled..]).await.map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => ChannelError::Truncated,
                _ => error.into(),
            })?;
            filled = 0;
            let header = Header::decode(bytes).map_err(ChannelError::from)?;
            if header.range().end - header.range().start > MAX_BLOCK_LEN {
                return Err(
                    ChannelError::from(ProtocolError::new("a block is limited to 4 GiB".to_owned())).into()
                );
            }
            has_data |= !header.range().is_empty();
            if self.copy(&mut connection, header.range()).await? < header.range().end {
                return Err(ChannelError::Truncated.into());
            }
            self.record(header).map_err(ChannelError::from)?;
            if header.closes() && has_data && !header.ends_data() {
                return Err(ChannelError::Truncated.into());
            }
            if header.closes() {
                drop(connection.release());
                return Ok(None);
            }
            if header.ends_data() {
                return Ok(Some(connection));
            }
        }
    }

    fn record(&self, header: Header) -> Result<(), ProtocolError> {
        let mut ends = self.ends.lock();
        ends.record(header)?;
        if ends.is_complete() {
            self.complete.cancel();
        }
        Ok(())
    }

    /// Passes the next bytes of `connection` to the sink as `range`. Returns the offset reached,
    /// which is short of the range's end if the connection ended.
    async fn copy(&self, connection: &mut Box<dyn Connection>, range: Range<u64>) -> Received<u64, S> {
        let pool = &self.settings.buffers;
        let (mut offset, mut is_open) = (range.start, true);
        while is_open && offset < range.end {
            // A silent peer holds no buffer.
            let mut first = [0];
            if connection.read(&mut first).await.map_err(ChannelError::from)? == 0 {
                break;
            }
            let to_border = PIECE_LEN as u64 - offset % PIECE_LEN as u64;
            let mut buffer =
                self.progress.excused(pool.take(to_border.min(range.end - offset) as usize)).await;
            buffer.room().put_slice(&first);
            self.progress.add(first.len());

            let mut turn_over = pin!(pool.turn_over());
            while is_open && buffer.room().has_remaining_mut() {
                let mut room = buffer.room();
                let length = tokio::select! {
                    biased;
                    read = connection.read_buf(&mut room) => read.map_err(ChannelError::from)?,
                    () = &mut turn_over => break,
                };
                self.progress.add(length);
                is_open = length > 0;
            }

            let (piece, _turn) = buffer.finish();
            let length = piece.len() as u64;
            self.progress.excused(self.sink.write(offset, piece)).await.map_err(TransferError::Local)?;
            offset += length;
        }
        Ok(offset)
    }
}
