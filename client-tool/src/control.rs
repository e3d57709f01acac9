//! The control connection: login, and protected commands with their replies.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use blobferry_certs::{Context, Initiator, Step};
use blobferry_ftp_proto::{Command, LineReader, RangeMarker, Reply, ReplyParser, TransferType};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{timeout, timeout_at};

use crate::held::Held;
use crate::{Error, ErrorKind, Options, Result, Url};

/// Asks for the first account that the grid-mapfile gives.
const DEFAULT_ACCOUNT: &str = ":globus-mapping:";

/// Commands that are sent ahead of their replies stop at this count and at this length. They then fit in
/// the server's queue, and in the sockets' buffers while it waits to send a long reply.
const BATCH_COMMANDS: usize = 256;
const BATCH_LEN: usize = 32 << 10;

pub(crate) struct Control {
    lines: LineReader<TcpStream>,
    parser: ReplyParser,
    context: Option<Context>,
    timeout: Duration,
    /// Whether the last command has had its final reply.
    is_idle: bool,
    /// Where the ranges of 111 markers go.
    pub(crate) confirmed: Option<Held>,
    pub(crate) round_trip: Duration,
    pub(crate) local: IpAddr,
    pub(crate) remote: IpAddr,
}

impl Control {
    pub(crate) async fn open(url: &Url, options: &Options) -> Result<Self> {
        let mut initiator = Initiator::new(&options.credential, &options.trust, options.tls_versions)
            .map_err(|error| Error::from(error).about("cannot use your credential"))?;
        if !options.delegate {
            initiator = initiator.without_delegation();
        }
        let mut control = Self::connect(url, options.timeout)
            .await
            .map_err(|error| Error::connection(format!("cannot connect to {}: {error}", url.server())))?;
        control.log_in(url, &initiator).await.map_err(|error| {
            let kind = if error.kind() == ErrorKind::Connection { error.kind() } else { ErrorKind::Login };
            Error::new(kind, format!("cannot log in to {}: {error}", url.server()))
        })?;
        let start = Instant::now();
        control.run(Command::Type(TransferType::Image)).await?;
        control.round_trip = start.elapsed();
        Ok(control)
    }

    async fn connect(url: &Url, limit: Duration) -> std::io::Result<Self> {
        let socket = timeout(limit, TcpStream::connect((url.host(), url.port()))).await??;
        socket.set_nodelay(true)?;
        Ok(Self {
            local: socket.local_addr()?.ip().to_canonical(),
            remote: socket.peer_addr()?.ip().to_canonical(),
            lines: LineReader::new(socket, ReplyParser::MAX_LEN),
            parser: ReplyParser::default(),
            context: None,
            timeout: limit,
            is_idle: false,
            confirmed: None,
            round_trip: Duration::ZERO,
        })
    }

    async fn log_in(&mut self, url: &Url, initiator: &Initiator) -> Result<()> {
        self.outcome(self.timeout).await?;
        self.run(Command::Auth("GSSAPI".into())).await?;
        let mut handshake = initiator.start(url.host())?;
        let mut answer = Vec::new();
        self.context = Some(loop {
            match handshake.step(&answer)? {
                Step::Continue(token) => answer = self.run(Command::Adat(token)).await?.security_token()?,
                Step::Done { token, context } => {
                    if !token.is_empty() {
                        self.run(Command::Adat(token)).await?;
                    }
                    break context;
                }
            }
        });
        if self.run(Command::User(url.account().unwrap_or(DEFAULT_ACCOUNT).into())).await?.code() == 331 {
            self.run(Command::Pass("dummy".into())).await?;
        }
        Ok(())
    }

    /// False after a command that was cancelled or broke off, and once the server has hung up.
    pub(crate) fn is_usable(&mut self) -> bool {
        // Whatever an idle connection has to read, be it a 421 or its end, is a goodbye.
        self.is_idle && self.is_silent()
    }

    pub(crate) fn is_silent(&mut self) -> bool {
        self.lines
            .get_mut()
            .try_read(&mut [0])
            .is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    }

    /// Sends a command, and returns its final reply unless that is a refusal.
    pub(crate) async fn run(&mut self, command: Command) -> Result<Reply> {
        self.send(command).await?;
        self.outcome(self.timeout).await
    }

    /// Runs commands that do not depend on each other's success, in one round trip.
    pub(crate) async fn run_all<const N: usize>(&mut self, commands: [Command; N]) -> Result<()> {
        self.run_each(commands, |_, reply| reply.map(drop)).await
    }

    /// Runs commands in order, a batch to each round trip, and hands `take` the index and the final reply
    /// or refusal of each. Once `take` fails, it gets no more, and only the rest of the batch still runs.
    pub(crate) async fn run_each(
        &mut self,
        commands: impl IntoIterator<Item = Command>,
        mut take: impl FnMut(usize, Result<Reply>) -> Result<()>,
    ) -> Result<()> {
        self.run_each_in_parts(commands, |index, reply| match reply {
            Ok(reply) if reply.is_preliminary() => Ok(()),
            last => take(index, last),
        })
        .await
    }

    /// The same, but `take` gets preliminary replies too.
    pub(crate) async fn run_each_in_parts(
        &mut self,
        commands: impl IntoIterator<Item = Command>,
        mut take: impl FnMut(usize, Result<Reply>) -> Result<()>,
    ) -> Result<()> {
        let (mut commands, mut sent) = (commands.into_iter().fuse(), 0);
        loop {
            let (first, mut length) = (sent, 0);
            while sent - first < BATCH_COMMANDS
                && length < BATCH_LEN
                && let Some(command) = commands.next()
            {
                length += command.to_string().len();
                self.send(command).await?;
                sent += 1;
            }
            let (mut verdict, mut index, limit) = (Ok(()), first, self.timeout);
            let mut deadline = tokio::time::Instant::now() + limit;
            while index < sent {
                let reply =
                    timeout_at(deadline, self.next_reply()).await.unwrap_or_else(|_| Err(silence(limit)));
                let is_final = self.is_idle;
                if !is_final && reply.is_err() {
                    // The connection has failed, or the server has ended it.
                    return verdict.and(reply.map(drop));
                }
                verdict = verdict.and_then(|()| take(index, reply));
                if is_final {
                    (index, deadline) = (index + 1, tokio::time::Instant::now() + limit);
                    self.is_idle = index == sent;
                }
            }
            if verdict.is_err() || sent == first {
                return verdict;
            }
        }
    }

    pub(crate) async fn send(&mut self, command: Command) -> Result<()> {
        let mut line = command.to_string();
        if line.contains(['\r', '\n', '\0']) {
            return Err(Error::invalid("FTP cannot carry a name that holds a line break or a NUL"));
        }
        self.is_idle = false;
        line += "\r\n";
        if let Some(context) = &mut self.context {
            line = format!("{}\r\n", Command::Enc(context.wrap(line.as_bytes())?));
        }
        let written = timeout(self.timeout, self.lines.get_mut().write_all(line.as_bytes())).await;
        written.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(lost)
    }

    /// The final reply, unless it is a refusal or takes longer than `limit`.
    pub(crate) async fn outcome(&mut self, limit: Duration) -> Result<Reply> {
        timeout(limit, self.final_reply()).await.map_err(|_| silence(limit))?
    }

    /// The next reply, preliminary or final, unless the server stays silent for too long.
    pub(crate) async fn timely_reply(&mut self) -> Result<Reply> {
        let limit = self.timeout;
        timeout(limit, self.next_reply()).await.map_err(|_| silence(limit))?
    }

    /// Waits without a limit. Cancelling the call loses nothing.
    pub(crate) async fn final_reply(&mut self) -> Result<Reply> {
        loop {
            let reply = self.next_reply().await?;
            if !reply.is_preliminary() {
                return Ok(reply);
            }
        }
    }

    /// The same for any reply, preliminary or final.
    pub(crate) async fn next_reply(&mut self) -> Result<Reply> {
        loop {
            let line =
                self.lines.next_line().await.map_err(lost)?.ok_or_else(|| lost("the server closed it"))?;
            let Some(mut reply) = self.parser.push(&line)? else { continue };
            match &mut self.context {
                Some(context) if reply.is_protected() => {
                    reply = reply.unprotect(|token| context.unwrap(token).map_err(lost))?;
                }
                // Anyone on the path can forge such a reply. It may explain a failure, but proves no success.
                Some(_) if reply.code() < 400 => return Err(lost("the server sent an unprotected reply")),
                Some(_) => return Err(lost(Error::refusal(&reply))),
                None => {}
            }
            if !reply.is_preliminary() {
                self.is_idle = reply.code() != 421;
                self.confirmed = None;
            } else if let Some(held) = &self.confirmed
                && let Ok(RangeMarker(ranges)) = RangeMarker::from_reply(&reply)
            {
                held.extend(ranges);
            }
            return if reply.code() < 400 { Ok(reply) } else { Err(Error::refusal(&reply)) };
        }
    }
}

fn silence(limit: Duration) -> Error {
    Error::connection(format!("the server gave no answer within {limit:?}"))
}

fn lost(cause: impl std::fmt::Display) -> Error {
    Error::connection(format!("the control connection failed: {cause}"))
}
