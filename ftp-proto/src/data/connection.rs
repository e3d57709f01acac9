use std::{io, mem::MaybeUninit, time::Duration};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};

/// A data connection that is ready for file bytes.
pub trait Connection: AsyncRead + AsyncWrite + Send + Unpin {
    /// While set, closing it resets it, even if the process is killed. A stream that was cut short
    /// then cannot pass for a whole file.
    fn reset_on_close(&mut self, reset: bool) -> io::Result<()>;

    /// Whether the peer has kept an idle connection open.
    fn is_open(&self) -> bool;
}

/// A [`Connection`] with a socket of its own.
pub trait OverTcp: AsyncRead + AsyncWrite + Send + Unpin {
    /// The socket underneath.
    fn socket(&self) -> &TcpStream;
}

impl OverTcp for TcpStream {
    fn socket(&self) -> &TcpStream {
        self
    }
}

impl<T: OverTcp> Connection for T {
    fn reset_on_close(&mut self, reset: bool) -> io::Result<()> {
        SockRef::from(self.socket()).set_linger(reset.then_some(Duration::ZERO))
    }

    fn is_open(&self) -> bool {
        match SockRef::from(self.socket()).peek(&mut [MaybeUninit::uninit()]) {
            Ok(length) => length > 0,
            Err(error) => error.kind() == io::ErrorKind::WouldBlock,
        }
    }
}
