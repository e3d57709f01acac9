//! The data connections of clients that did not log in with GSI.

use std::{
    io::{self, IoSlice},
    net::IpAddr,
    pin::Pin,
    task::{Context, Poll},
};

use async_trait::async_trait;
use blobferry_certs::{FtpsSession, FtpsStream, Role};
use blobferry_ftp_proto::{
    DataAuth, Protection,
    data::{ChannelError, Connection, Security},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use crate::{
    control::Mechanism,
    failure::{Outcome, refuse},
};

/// Admits only the address of the control connection and, under PROT P, only its TLS client.
pub(super) struct DataGuard {
    client: IpAddr,
    tls: Option<FtpsSession>,
}

impl DataGuard {
    /// `None` after a GSI login, which has rules of its own.
    pub(super) fn new(
        mechanism: &Mechanism,
        client: IpAddr,
        auth: DataAuth,
        protection: Protection,
    ) -> Outcome<Option<Self>> {
        let tls = match (mechanism, protection) {
            (Mechanism::Gsi, _) => return Ok(None),
            _ if auth != DataAuth::None => return Err(refuse(503, "Only DCAU N works without AUTH GSSAPI.")),
            (_, Protection::Clear) => None,
            (Mechanism::Ftps(session), _) => Some(session.clone()),
            (Mechanism::Clear, _) => return Err(refuse(503, "PROT S and PROT P need AUTH TLS.")),
        };
        Ok(Some(Self { client, tls }))
    }
}

#[async_trait]
impl Security for DataGuard {
    async fn secure(&self, socket: TcpStream, _: Role) -> Result<Box<dyn Connection>, ChannelError> {
        let peer = socket.peer_addr()?.ip().to_canonical();
        if peer != self.client {
            return Err(ChannelError::Authentication(format!("{peer} is not the client's address")));
        }
        let Some(tls) = &self.tls else { return Ok(Box::new(socket)) };
        match tls.accept_data(socket).await {
            Ok(stream) => Ok(Box::new(Encrypted(stream))),
            Err(error) => Err(ChannelError::Authentication(error.to_string())),
        }
    }
}

struct Encrypted(FtpsStream<TcpStream>);

impl blobferry_ftp_proto::data::OverTcp for Encrypted {
    fn socket(&self) -> &TcpStream {
        self.0.get_ref().0
    }
}

impl AsyncRead for Encrypted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // Any other kind than `UnexpectedEof`, which MODE E would report without this cause.
        Pin::new(&mut self.0).poll_read(cx, buf).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other("it was cut off without a TLS close_notify"),
            _ => error,
        })
    }
}

impl AsyncWrite for Encrypted {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
