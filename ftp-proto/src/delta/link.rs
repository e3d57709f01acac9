use std::{io, time::Duration};

use bytes::{BufMut, Bytes};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{HEADER_LEN, frame_len};
use crate::data::{ChannelError, Channels, Connection, Direction, Progress};

/// The most bytes that one wait for the peer covers.
const STEP: usize = 256 << 10;

/// A data connection that carries frames both ways. After an error it is of no further use.
pub struct Link {
    connection: Box<dyn Connection>,
    timeout: Duration,
    progress: Progress,
}

impl Channels {
    /// Opens one connection, as stream mode does, for frames in both directions. `first` is the
    /// direction of the first frame.
    pub async fn link(&mut self, first: Direction, progress: &Progress) -> Result<Link, ChannelError> {
        let connection = self.single_connection(first).await?;
        progress.count_stream();
        Ok(Link::new(connection, self.stall_timeout(), progress.clone()))
    }
}

impl Link {
    fn new(connection: Box<dyn Connection>, timeout: Duration, progress: Progress) -> Self {
        Self { connection, timeout, progress }
    }

    /// Queues a frame, which may wait for [`flush`](Self::flush).
    pub async fn send(&mut self, frame: &[u8]) -> Result<(), ChannelError> {
        for piece in frame.chunks(STEP) {
            with_timeout(self.timeout, self.connection.write_all(piece)).await?;
            self.progress.add(piece.len());
        }
        Ok(())
    }

    /// Sends all that is queued.
    pub async fn flush(&mut self) -> Result<(), ChannelError> {
        with_timeout(self.timeout, self.connection.flush()).await
    }

    /// The next frame, of `limit` bytes at most; `None` if the peer has closed the connection.
    pub async fn receive(&mut self, limit: usize) -> Result<Option<Bytes>, ChannelError> {
        let mut frame = Vec::new();
        if !self.fill(&mut frame, HEADER_LEN).await? {
            return if frame.is_empty() { Ok(None) } else { Err(ChannelError::Truncated) };
        }
        let length = frame_len(&frame, limit)?;
        if self.fill(&mut frame, length).await? {
            Ok(Some(frame.into()))
        } else {
            Err(ChannelError::Truncated)
        }
    }

    /// Tells the peer that no frame follows.
    pub async fn close(&mut self) -> Result<(), ChannelError> {
        with_timeout(self.timeout, self.connection.shutdown()).await
    }

    async fn fill(&mut self, frame: &mut Vec<u8>, length: usize) -> Result<bool, ChannelError> {
        frame.reserve_exact(length - frame.len());
        while frame.len() < length {
            let room = length - frame.len();
            match with_timeout(self.timeout, self.connection.read_buf(&mut (&mut *frame).limit(room))).await?
            {
                0 => return Ok(false),
                read => self.progress.add(read),
            }
        }
        Ok(true)
    }
}

async fn with_timeout<T>(
    limit: Duration,
    io: impl Future<Output = io::Result<T>>,
) -> Result<T, ChannelError> {
    Ok(tokio::time::timeout(limit, io).await.map_err(|_| ChannelError::Stalled(limit))??)
}
