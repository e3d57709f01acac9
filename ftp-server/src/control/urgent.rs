//! Clients send ABOR as urgent TCP data, after Telnet's "interrupt" and "synch" (RFC 959 section 4.1.3).

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

/// IAC, IP and DM.
const TELNET_SIGNALS: [u8; 3] = [0xff, 0xf4, 0xf2];

pub(crate) fn without_telnet_signals(line: &[u8]) -> &[u8] {
    &line[line.iter().take_while(|byte| TELNET_SIGNALS.contains(byte)).count()..]
}

/// A socket whose urgent bytes arrive in line with the others.
pub(crate) struct Inline(TcpStream);

impl Inline {
    pub(crate) fn new(socket: TcpStream) -> Self {
        if let Err(error) = SockRef::from(&socket).set_out_of_band_inline(true) {
            tracing::debug!(%error, "cannot receive urgent data");
        }
        Self(socket)
    }
}

impl AsyncRead for Inline {
    /// A read stops short at an urgent byte. tokio's own `poll_read` takes that for an empty socket.
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.0.poll_read_ready(context))?;
            match self.0.try_read_buf(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                read => return Poll::Ready(read.map(drop)),
            }
        }
    }
}

impl AsyncWrite for Inline {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
