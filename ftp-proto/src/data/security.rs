use std::time::Duration;

use async_trait::async_trait;
use blobferry_certs::{DataSecurity, Dn, GsiError, Role, TlsStream};
use tokio::net::TcpStream;

use super::{ChannelError, Connection, OverTcp, off_thread::off_thread};
use crate::Protection;

/// How long a data port waits for another peer after it has refused the user's own certificate.
const OWN_USER_GRACE: Duration = Duration::from_secs(1);

/// What happens on a new data connection before file bytes flow.
#[async_trait]
pub trait Security: Send + Sync {
    /// Authenticates the peer, and protects the connection if that is asked for.
    async fn secure(&self, socket: TcpStream, role: Role) -> Result<Box<dyn Connection>, ChannelError>;
}

/// `DCAU N`: whoever connects is the peer.
#[derive(Clone, Copy, Debug)]
pub struct Unauthenticated;

#[async_trait]
impl Security for Unauthenticated {
    async fn secure(&self, socket: TcpStream, _: Role) -> Result<Box<dyn Connection>, ChannelError> {
        Ok(Box::new(socket))
    }
}

/// `DCAU A`: a GSI handshake, after which the data is clear or stays inside TLS.
#[derive(Clone, Debug)]
pub struct Gsi {
    security: DataSecurity,
    protection: Protection,
    user: Option<Dn>,
}

impl Gsi {
    /// Authenticates with `security` and protects as PROT said.
    pub fn new(security: DataSecurity, protection: Protection) -> Self {
        Self { security, protection, user: None }
    }

    /// Names the session's user. A peer with that identity is no stranger, even where another is required.
    #[must_use]
    pub fn on_behalf_of(self, user: Option<Dn>) -> Self {
        Self { user, ..self }
    }
}

#[async_trait]
impl Security for Gsi {
    async fn secure(&self, socket: TcpStream, role: Role) -> Result<Box<dyn Connection>, ChannelError> {
        let Self { security, protection, user } = self.clone();
        let secured = off_thread(async move {
            match protection {
                Protection::Clear => security.authenticate(socket, role).await.map(boxed),
                Protection::Safe | Protection::Private => security.protect(socket, role).await.map(boxed),
            }
        })
        .await?;
        secured.map_err(|error| {
            let cause = ChannelError::Authentication(error.to_string());
            match error {
                GsiError::WrongPeer { found, .. }
                    if role == Role::Acceptor && user.as_ref() == Some(&found) =>
                {
                    ChannelError::PeerRefused { cause: cause.into(), grace: OWN_USER_GRACE }
                }
                _ => cause,
            }
        })
    }
}

fn boxed(connection: impl Connection + 'static) -> Box<dyn Connection> {
    Box::new(connection)
}

impl OverTcp for TlsStream<TcpStream> {
    fn socket(&self) -> &TcpStream {
        self.get_ref()
    }
}
