//! Sets a session's data channels up, and runs one transfer at a time.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use blobferry_certs::DataSecurity;
use blobferry_ftp_proto::data::{ChannelError, Direction, Gsi, Progress, Sink, Source, TransferError};
use blobferry_ftp_proto::delta::MAX_OPEN_BATCHES;
use blobferry_ftp_proto::extension::{Call, Verb};
use blobferry_ftp_proto::{Command, DataAuth, Mode, Protection, Reply, Restart, StoreModule, address};
use futures::StreamExt;

use super::{Session, data_host};
use crate::control::Control;
use crate::held::Held;
use crate::{Error, ErrorKind, Options, Result};

/// A stream is not worth its handshake for less.
const BYTES_PER_STREAM: u64 = 4 << 20;
/// One stream is opened per this much round-trip time. With Linux's default buffers that gives several Gbit/s.
const ROUND_TRIP_PER_STREAM: Duration = Duration::from_millis(5);
/// What Globus clients announce; TLS records are smaller anyway.
const PROTECTION_BUFFER: u32 = 1 << 20;
/// How long the server has to say why a data connection broke.
pub(super) const ERROR_REPLY_WAIT: Duration = Duration::from_secs(5);

/// Where an upload goes.
pub(crate) struct Target<'a> {
    pub(crate) path: &'a str,
    /// Overwrite the file from here on, instead of replacing it. A patch is not resumed.
    pub(crate) patch_at: Option<u64>,
    /// The ESTO to send in place of the standard command.
    pub(crate) call: Option<Call>,
    /// The length of the data, held or not.
    pub(crate) size: Option<u64>,
    /// What the server has already. Its markers add to it.
    pub(crate) held: &'a Held,
}

impl Session {
    /// Uploads in MODE E, whose end markers let the server tell a whole file from a killed client.
    pub(crate) async fn store(
        &mut self,
        target: &Target<'_>,
        source: Source<Error>,
        progress: &Progress,
    ) -> Result<Reply> {
        let is_delta = target.call.as_ref().is_some_and(|call| call.verb() == Verb::Delta);
        let size = target.size.or_else(|| target.call.as_ref()?.optional("size").ok()?);
        self.prepare_to_send(self.sending_streams(size), is_delta).await?;
        self.begin_store(target).await?;
        let data = self.channels.send_stripes(
            split_source(self.options.pace.source(source), self.channels.targets().len().max(1)),
            progress,
        );
        finish(&mut self.control, data, self.options.long_timeout()).await
    }

    pub(super) async fn prepare_to_send(&mut self, wanted: usize, is_delta: bool) -> Result<()> {
        self.prepare(Mode::Extended).await?;
        let streams = wanted.min(if is_delta { MAX_OPEN_BATCHES } else { usize::MAX });
        self.channels.set_streams(streams);
        // Cached connections are all used, and may be too many.
        if streams < wanted {
            self.channels.close();
        }
        self.try_quic().await;
        if !self.channels.is_quic() && !self.channels.is_cached(Direction::Send) {
            let stripes = self.ask_server_for_stripes(self.options.stripe && !is_delta).await?;
            self.channels.connect_to_stripes(stripes);
        }
        Ok(())
    }

    /// Sends the commands of an upload, without waiting for the reply to the last.
    pub(crate) async fn begin_store(&mut self, target: &Target<'_>) -> Result<()> {
        if let Some(call) = &target.call {
            self.require(call.verb()).await?;
        }
        if let Some(tag) = target.held.tag
            && self.offers(Verb::Tag).await?
        {
            self.control.run(Command::Extension(Call::new(Verb::Tag).with("value", tag))).await?;
        }
        if let Some(size) = target.size {
            self.control.run(Command::Allo(size)).await?;
        }
        let path = target.path.into();
        let standard = match target.patch_at {
            Some(offset) => Command::Esto { module: StoreModule::Adjusted { offset }, path },
            None => {
                self.skip(target.held).await?;
                self.control.confirmed = Some(target.held.clone());
                Command::Stor(path)
            }
        };
        self.control.send(target.call.clone().map_or(standard, Command::Extension)).await
    }

    /// Leaves what is `held` out of the next MODE E transfer.
    pub(crate) async fn skip(&mut self, held: &Held) -> Result<()> {
        match held.ranges() {
            ranges if ranges.is_empty() => Ok(()),
            ranges => self.control.run(Command::Rest(Restart::Ranges(ranges))).await.map(drop),
        }
    }

    /// Prepares a transfer with another server, whose connections take the place of ours.
    pub(crate) async fn prepare_third_party(&mut self) -> Result<()> {
        self.channels.close();
        self.prepare(Mode::Extended).await
    }

    pub(crate) fn sending_streams(&self, size: Option<u64>) -> usize {
        self.options.streams.unwrap_or_else(|| streams_for(size.unwrap_or(u64::MAX), self.control.round_trip))
    }

    /// Runs a command that makes the server send. One stream means a passive connection in stream mode.
    pub(crate) async fn fetch(
        &mut self,
        command: Command,
        streams: usize,
        sink: Arc<impl Sink<Error = Error>>,
        progress: &Progress,
    ) -> Result<Reply> {
        self.prepare(if streams == 1 { Mode::Stream } else { Mode::Extended }).await?;
        self.try_quic().await;
        if streams == 1 {
            self.connect_to_server().await?;
        } else if self.channels.is_quic() {
            self.set_parallelism(streams).await?;
        } else if !self.channels.is_cached(Direction::Receive) {
            let address = (self.channels.listen(self.control.local))
                .map_err(|error| Error::connection(format!("cannot open a data port: {error}")))?;
            self.ask_server_to_connect(vec![address], streams).await?;
        }
        self.control.send(command).await?;
        let data = self.channels.receive(self.options.pace.sink(sink), progress);
        finish(&mut self.control, data, self.options.timeout).await
    }

    pub(super) async fn prepare(&mut self, mode: Mode) -> Result<()> {
        if !self.options.delegate {
            return Err(Error::invalid("transfers and listings need a login with delegation"));
        }
        if !self.is_secured {
            self.secure().await.map_err(|error| error.about("cannot secure the data channel"))?;
        }
        if self.channels.mode() != mode {
            self.control.run(Command::Mode(mode)).await?;
            self.channels.set_mode(mode);
        }
        Ok(())
    }

    async fn secure(&mut self) -> Result<()> {
        let Options { credential, trust, tls_versions, encrypt, .. } = &self.options;
        let protection = if *encrypt { Protection::Private } else { Protection::Clear };
        let commands =
            [Command::Dcau(DataAuth::SameUser), Command::Pbsz(PROTECTION_BUFFER), Command::Prot(protection)];
        self.control.run_all(commands).await?;
        let security = DataSecurity::new(credential, trust, *tls_versions)?;
        self.channels.set_security(Arc::new(Gsi::new(security, protection)));
        self.is_secured = true;
        Ok(())
    }

    pub(super) async fn connect_to_server(&mut self) -> Result<()> {
        if !self.channels.is_quic() {
            let address = self.ask_server_to_listen().await?;
            self.channels.connect_to(address);
        }
        Ok(())
    }

    /// One address for each of the server's data nodes if `is_striped`, and else its own.
    pub(crate) async fn ask_server_for_stripes(&mut self, is_striped: bool) -> Result<Vec<SocketAddr>> {
        if !is_striped {
            return Ok(vec![self.ask_server_to_listen().await?]);
        }
        let offered = address::from_spas_reply(&self.control.run(Command::Spas).await?)?;
        Ok(offered
            .into_iter()
            .take(Options::MAX_STREAMS)
            .map(|offered| self.reachable_address(offered))
            .collect())
    }

    pub(crate) async fn set_parallelism(&mut self, streams: usize) -> Result<()> {
        self.control.run(Command::OptsRetr { parallelism: streams as u32 }).await.map(drop)
    }

    async fn ask_server_to_listen(&mut self) -> Result<SocketAddr> {
        Ok(match self.control.remote {
            IpAddr::V4(control) => {
                let offered = address::from_pasv_reply(&self.control.run(Command::Pasv).await?)?;
                (data_host(control, *offered.ip()), offered.port()).into()
            }
            control => {
                (control, address::from_epsv_reply(&self.control.run(Command::Epsv(None)).await?)?).into()
            }
        })
    }

    pub(crate) async fn ask_server_to_connect(
        &mut self,
        addresses: Vec<SocketAddr>,
        streams: usize,
    ) -> Result<()> {
        self.set_parallelism(streams).await?;
        let command = match addresses[..] {
            [SocketAddr::V4(address)] if !self.options.stripe => Command::Port(address),
            [address] if !self.options.stripe => Command::Eprt(address),
            _ => Command::Spor(addresses),
        };
        self.control.run(command).await.map(drop)
    }
}

fn streams_for(size: u64, round_trip: Duration) -> usize {
    let by_distance = (round_trip.div_duration_f32(ROUND_TRIP_PER_STREAM) as u64).clamp(4, 16);
    by_distance.min(size.div_ceil(BYTES_PER_STREAM)).max(1) as usize
}

/// `count` sources that each take the next block of `source` when they are ready for one.
fn split_source(source: Source<Error>, count: usize) -> Vec<Source<Error>> {
    let source = Arc::new(tokio::sync::Mutex::new(source.fuse()));
    let next = async |source: Arc<tokio::sync::Mutex<futures::stream::Fuse<Source<Error>>>>| {
        let block = source.lock().await.next().await?;
        Some((block, source))
    };
    (0..count).map(|_| futures::stream::unfold(source.clone(), next).boxed()).collect()
}

/// Waits for both the data and the reply. Either may come first, and a refusal leaves the data hanging.
async fn finish(
    control: &mut Control,
    data: impl Future<Output = Result<(), TransferError<Error>>>,
    reply_timeout: Duration,
) -> Result<Reply> {
    let mut data = pin!(data);
    let (moved, confirmation) = tokio::select! {
        moved = &mut data => (moved, None),
        reply = control.final_reply() => {
            let reply = reply?;
            (data.await, Some(reply))
        }
    };
    match (moved, confirmation) {
        (Ok(()), Some(reply)) => Ok(reply),
        (Ok(()), None) => control.outcome(reply_timeout).await,
        (Err(TransferError::Local(error)), _) => Err(error),
        (Err(TransferError::Channel(error)), Some(_)) => Err(error.into()),
        (Err(TransferError::Channel(error)), None) => Err(error_from_server(control, error).await),
    }
}

/// The server's reason for a broken data connection, if it gives one.
pub(super) async fn error_from_server(control: &mut Control, error: ChannelError) -> Error {
    match control.outcome(ERROR_REPLY_WAIT).await {
        Err(refusal) if refusal.kind() != ErrorKind::Connection => refusal,
        _ => error.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streams_grow_with_size_and_distance() {
        let cases = [(0, 100), (1 << 20, 100), (9 << 20, 100), (1 << 30, 0), (1 << 30, 52), (1 << 30, 300)];
        assert_eq!(
            cases.map(|(size, ms)| streams_for(size, Duration::from_millis(ms))),
            [1, 1, 3, 4, 10, 16]
        );
    }
}
