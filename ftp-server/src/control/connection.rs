//! Reading commands and writing replies, with their limits and their GSI or TLS protection.

use std::{collections::VecDeque, io, time::Duration};

use blobferry_certs::{Context, Credential, FtpsSession};
use blobferry_ftp_proto::{Command, LineError, LineReader, Reply};
use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use super::{
    markers::{Intervals, Ticker},
    shutdown::{Shutdown, shutting_down},
    urgent::without_telnet_signals,
};
use crate::{
    Limits,
    failure::{Disconnect, Failure, Outcome, dismiss, refuse},
};

/// How long a departing client gets to take the last reply.
const LAST_REPLY_TIMEOUT: Duration = Duration::from_secs(1);
/// curl 7.88 idles for up to a second if the reply to PASV or EPSV is there when it first looks.
const PASSIVE_PAUSE: Duration = Duration::from_millis(1);
/// What a queued command costs beyond its line, so that empty lines count too.
const QUEUE_ENTRY_LEN: usize = 128;

/// The bytes under a control connection.
pub(crate) trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

/// A control connection: commands in, replies out, wrapped once a GSI context protects it.
/// Every call may be cancelled without losing or tearing a line.
pub(crate) struct Control {
    lines: LineReader<Box<dyn Transport>>,
    context: Option<Context>,
    unsent: BytesMut,
    /// Commands that came while another was running, with what each counts against the limit.
    queue: VecDeque<(Outcome<Command>, usize)>,
    limits: Limits,
    pub(crate) shutdown: Shutdown,
    /// Cancelled when an administrator removes the user or revokes their certificates.
    revoked: CancellationToken,
    pub(crate) markers: Intervals,
    /// The markers that [`during`](Self::during) sends while the present command runs.
    pub(crate) ticker: Option<Ticker>,
}

impl Control {
    pub(crate) fn new(transport: Box<dyn Transport>, limits: Limits, shutdown: Shutdown) -> Self {
        let lines = LineReader::new(transport, limits.line_len);
        Self {
            lines,
            context: None,
            unsent: BytesMut::new(),
            queue: VecDeque::new(),
            limits,
            shutdown,
            revoked: CancellationToken::new(),
            markers: Intervals::default(),
            ticker: None,
        }
    }

    /// From now on, replies are encrypted with the GSI `context`, and commands must be too.
    pub(crate) fn protect(&mut self, context: Context) {
        self.context = Some(context);
    }

    /// Runs the TLS handshake. What came before it is dropped unread: anyone on the path could have sent it.
    pub(crate) async fn start_tls(&mut self, credential: &Credential) -> Result<FtpsSession, Disconnect> {
        let clear = std::mem::replace(self.lines.get_mut(), Box::new(tokio::io::empty()));
        let handshake = self.shutdown.now.run_until_cancelled(FtpsSession::accept(credential, clear)).await;
        let (session, secured) = handshake
            .ok_or(Disconnect::Closed)?
            .inspect_err(|error| tracing::info!(%error, "the TLS handshake failed"))?;
        self.lines = LineReader::new(Box::new(secured), self.limits.line_len);
        self.queue.clear();
        Ok(session)
    }

    /// Ends the session, and any transfer, once `revoked` is cancelled.
    pub(crate) fn end_at(&mut self, revoked: CancellationToken) {
        self.revoked = revoked;
    }

    /// The next command, or the refusal of a line that is none.
    pub(crate) async fn next(&mut self) -> Outcome<Command> {
        if let Some((command, _)) = self.queue.pop_front() {
            return command;
        }
        let limit = self.limits.idle_timeout;
        let idle = |_| dismiss(421, format!("No command for {limit:?}; closing the connection."));
        let shutdown = self.shutdown.clone();
        let line = tokio::select! {
            line = tokio::time::timeout(limit, self.read_line()) => line.map_err(idle)??,
            disconnect = shutdown.idle_too_long() => return Err(disconnect.into()),
        };
        self.decode(&line)
    }

    /// Reads on while a command runs, and queues the commands that come. Completes only if the running
    /// command must stop, because the session is over or the client has sent ABOR; returns its failure.
    pub(crate) async fn interrupted(&mut self) -> Failure {
        while !self.is_aborting() {
            let line = match self.read_line().await {
                Ok(line) => line,
                Err(disconnect) => return disconnect.into(),
            };
            match self.decode(&line) {
                Err(Failure::Disconnect(disconnect)) => return disconnect.into(),
                command => self.queue.push_back((command, line.len() + QUEUE_ENTRY_LEN)),
            }
            let limit = self.limits.queued_len;
            if self.queue.iter().map(|(_, length)| length).sum::<usize>() > limit {
                return dismiss(421, format!("Commands that wait their turn are limited to {limit} bytes."))
                    .into();
            }
        }
        refuse(426, "Aborted.")
    }

    /// Whether an ABOR is among the queued commands.
    pub(crate) fn is_aborting(&self) -> bool {
        self.queue.iter().any(|(command, _)| matches!(command, Ok(Command::Abor)))
    }

    /// Runs `work`, unless the session ends or the client aborts first.
    pub(crate) async fn during<T, E>(&mut self, work: impl Future<Output = Result<T, E>>) -> Outcome<T>
    where
        Failure: From<E>,
    {
        tokio::select! {
            result = work => Ok(result?),
            failure = self.tick_until_interrupted() => Err(failure),
        }
    }

    async fn tick_until_interrupted(&mut self) -> Failure {
        while let Some(due) = self.ticker.as_ref().and_then(|ticker| ticker.due) {
            if let Ok(failure) = tokio::time::timeout_at(due, self.interrupted()).await {
                return failure;
            }
            if let Some(marker) = self.ticker.as_mut().map(Ticker::tick)
                && let Err(disconnect) = self.send(&marker).await
            {
                return disconnect.into();
            }
        }
        self.interrupted().await
    }

    /// Whether the client logged in with GSI.
    pub(crate) fn is_gsi(&self) -> bool {
        self.context.is_some()
    }

    pub(crate) async fn send(&mut self, reply: &Reply) -> Result<(), Disconnect> {
        tracing::debug!(code = reply.code(), text = reply.text(), "reply");
        if self.context.is_none() && matches!(reply.code(), 227 | 229) {
            tokio::time::sleep(PASSIVE_PAUSE).await;
        }
        let wire = match &mut self.context {
            Some(context) => reply.protect(|text| context.wrap(text)).map_err(io::Error::other)?.to_string(),
            None => reply.to_string(),
        };
        self.unsent.extend_from_slice(wire.as_bytes());
        let transport = self.lines.get_mut();
        let writing = async {
            transport.write_all_buf(&mut self.unsent).await?;
            transport.flush().await
        };
        Ok(tokio::time::timeout(self.limits.stall_timeout, writing).await.map_err(io::Error::from)??)
    }

    /// Says why the session ends, if the client may still listen.
    pub(crate) async fn close(mut self, disconnect: &Disconnect) {
        let Disconnect::Dismissed(reply) = disconnect else { return };
        let farewell = async {
            self.send(reply).await?;
            let transport = self.lines.get_mut();
            transport.shutdown().await?;
            // Closing with input unread would reset the connection, and could lose the reply.
            tokio::io::copy(transport, &mut tokio::io::sink()).await.map_err(Disconnect::from)
        };
        let _ = tokio::time::timeout(LAST_REPLY_TIMEOUT, farewell).await;
    }

    async fn read_line(&mut self) -> Result<Vec<u8>, Disconnect> {
        let line =
            self.revoked.run_until_cancelled(self.shutdown.now.run_until_cancelled(self.lines.next_line()));
        match line.await.ok_or_else(|| dismiss(421, "An administrator has withdrawn this login."))? {
            None => Err(shutting_down()),
            Some(Ok(line)) => line.ok_or(Disconnect::Closed),
            Some(Err(LineError::Io(error))) => Err(error.into()),
            Some(Err(error)) => Err(dismiss(500, format!("Closing the connection: {error}."))),
        }
    }

    fn decode(&mut self, line: &[u8]) -> Outcome<Command> {
        let command = parse(without_telnet_signals(line))?;
        let Some(context) = &mut self.context else { return Ok(command) };
        let Command::Enc(token) = command else {
            return Err(refuse(533, "Commands must be protected with ENC or MIC."));
        };
        let plain = context
            .unwrap(&token)
            .map_err(|error| dismiss(535, format!("Cannot unwrap the command: {error}")))?;
        let plain = without_telnet_signals(plain.strip_suffix(b"\0").unwrap_or(&plain));
        let plain = plain.strip_suffix(b"\n").unwrap_or(plain);
        parse(plain.strip_suffix(b"\r").unwrap_or(plain))
    }
}

fn parse(line: &[u8]) -> Outcome<Command> {
    const TRANSFERS: [&str; 12] =
        ["APPE", "ERET", "ESTO", "GET", "LIST", "MLSD", "MLSR", "NLST", "PUT", "RETR", "STOR", "STOU"];
    let verb = line.split(|byte| *byte == b' ').next().unwrap_or(line);
    Command::parse(line).map_err(|error| match error.into() {
        Failure::Refused(reply)
            if TRANSFERS.iter().any(|known| verb.eq_ignore_ascii_case(known.as_bytes())) =>
        {
            Failure::GarbledTransfer(reply)
        }
        failure => failure,
    })
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, DuplexStream};

    use super::*;

    fn connected() -> (Control, DuplexStream) {
        let (near, far) = tokio::io::duplex(1 << 20);
        (Control::new(Box::new(near), Limits::default(), Shutdown::default()), far)
    }

    #[tokio::test]
    async fn commands_sent_during_another_keep_their_order() {
        let (mut control, mut client) = connected();
        client.write_all(b"PWD\r\nNONSENSE\r\nNOOP\r\n").await.unwrap();
        drop(client);
        assert!(matches!(control.interrupted().await, Failure::Disconnect(Disconnect::Closed)));
        assert_eq!(control.next().await.unwrap(), Command::Pwd);
        assert!(matches!(control.next().await, Err(Failure::Refused(reply)) if reply.code() == 500));
        assert_eq!(control.next().await.unwrap(), Command::Noop);
    }

    #[tokio::test]
    async fn the_queue_is_bounded() {
        let (mut control, mut client) = connected();
        client.write_all(&b"\n".repeat(10_000)).await.unwrap();
        assert!(control.interrupted().await.to_string().contains("limited to 262144 bytes"));
    }

    #[tokio::test(start_paused = true)]
    async fn an_idle_client_is_told_why_it_is_dropped() {
        let (mut control, mut client) = connected();
        let Err(Failure::Disconnect(disconnect)) = control.next().await else {
            panic!("the session went on")
        };
        control.close(&disconnect).await;
        let mut said = String::new();
        client.read_to_string(&mut said).await.unwrap();
        assert_eq!(said, "421 No command for 600s; closing the connection.\r\n");
    }
}
