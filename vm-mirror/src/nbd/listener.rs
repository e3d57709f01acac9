//! Where clients connect. NBD has no login, so whoever can connect owns the disk.

use std::{
    fs, io,
    net::SocketAddr,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::{Path, PathBuf},
};

use blobferry_client::{Error, ErrorKind, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use rustix::net::sockopt::set_socket_send_buffer_size;
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixSocket, UnixStream};
use tokio_util::either::Either;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');
/// A Unix socket's default is less than one long reply, so that the two ends would take turns.
const SEND_BUFFER: usize = 1 << 20;

/// A listening socket. Dropping it removes its file.
pub struct Listener {
    socket: Socket,
    uri: String,
}

enum Socket {
    Unix(UnixListener, PathBuf),
    Tcp(TcpListener),
}

impl Listener {
    /// Listens on a Unix socket that only its owner may use. A socket that nobody listens on is
    /// replaced; anything else at `path` is an error.
    pub async fn unix(path: &Path) -> Result<Self> {
        Self::bind_unix(path).await.map_err(|error| failure(path.display(), &error))
    }

    /// Listens on a loopback address, which every user of this host can reach.
    pub async fn tcp(address: SocketAddr) -> Result<Self> {
        if !address.ip().is_loopback() {
            let message = format!("{address} is not a loopback address, and NBD has no login or encryption");
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let listener = TcpListener::bind(address).await.map_err(|error| failure(address, &error))?;
        let bound = listener.local_addr().map_err(|error| failure(address, &error))?;
        Ok(Self { socket: Socket::Tcp(listener), uri: format!("nbd://{bound}") })
    }

    /// The address in the form that qemu and libnbd take.
    pub fn uri(&self) -> &str {
        &self.uri
    }

    async fn bind_unix(path: &Path) -> io::Result<Self> {
        let absolute = std::path::absolute(path)?;
        if let Ok(found) = fs::symlink_metadata(path) {
            let taken = |why| Err(io::Error::new(io::ErrorKind::AddrInUse, why));
            if !found.file_type().is_socket() {
                return taken("it exists and is not a socket");
            }
            match UnixStream::connect(path).await {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path)?,
                Err(error) => return Err(error),
                Ok(_) => return taken("another program listens there"),
            }
        }
        // Nobody can connect before `listen`, so the umask opens no window.
        let socket = UnixSocket::new_stream()?;
        socket.bind(path)?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
        let escaped = percent_encode(absolute.as_os_str().as_encoded_bytes(), ESCAPED);
        let uri = format!("nbd+unix:///?socket={escaped}");
        Ok(Self { socket: Socket::Unix(socket.listen(64)?, absolute), uri })
    }

    pub(super) async fn accept(&self) -> io::Result<Either<UnixStream, TcpStream>> {
        match &self.socket {
            Socket::Unix(listener, _) => {
                let (stream, _) = listener.accept().await?;
                // Only speed depends on it, and the kernel may grant less.
                _ = set_socket_send_buffer_size(&stream, SEND_BUFFER);
                Ok(Either::Left(stream))
            }
            Socket::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                Ok(Either::Right(stream))
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Socket::Unix(_, path) = &self.socket {
            let _ = fs::remove_file(path);
        }
    }
}

fn failure(place: impl std::fmt::Display, error: &io::Error) -> Error {
    let kind = match error.kind() {
        io::ErrorKind::AddrInUse => ErrorKind::AlreadyExists,
        io::ErrorKind::NotFound => ErrorKind::NotFound,
        io::ErrorKind::PermissionDenied => ErrorKind::PermissionDenied,
        io::ErrorKind::InvalidInput => ErrorKind::Invalid,
        _ => ErrorKind::Other,
    };
    Error::new(kind, format!("cannot listen on {place}: {error}"))
}
