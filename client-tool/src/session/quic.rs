//! Setting QUIC up, and falling back to TCP.

use std::net::SocketAddr;
use std::time::Duration;

use blobferry_certs::DataSecurity;
use blobferry_ftp_proto::data::QuicPath;
use blobferry_ftp_proto::extension::records::Rendezvous;
use blobferry_ftp_proto::extension::{Call, Verb};
use serde::de::IgnoredAny;

use super::Session;
use crate::{Error, Options, Result};

/// UDP is taken to be blocked after this long, plus so many round trips, without an answer.
const PATIENCE: Duration = Duration::from_secs(2);
const PATIENT_ROUND_TRIPS: u32 = 8;

impl Session {
    /// Has this session's data go over QUIC from now on, if that is wanted and works.
    pub(super) async fn try_quic(&mut self) {
        let route = self.server.clone();
        if self.channels.is_quic() || !self.options.wants_quic(&route) {
            return;
        }
        let connecting = async {
            let (address, name) = self.ask_server_for_quic().await?;
            let Options { credential, trust, tls_versions, .. } = &self.options;
            let security = DataSecurity::new(credential, trust, *tls_versions)?;
            let patience = PATIENCE + self.control.round_trip * PATIENT_ROUND_TRIPS;
            // Behind NAT, the server does not know the address that reaches it.
            let address = SocketAddr::new(self.control.remote, address.port());
            Ok(QuicPath::connect(address, &name, &security, patience).await?)
        };
        match connecting.await {
            Ok(path) => self.channels.use_quic(path),
            Err(error) => self.give_up_quic(route, &error),
        }
    }

    /// Has this server connect to that of `other` over QUIC. Returns whether that is wanted and works.
    pub(crate) async fn try_quic_to(&mut self, other: &mut Self) -> bool {
        let route = format!("{} from {}", other.server, self.server);
        if !self.options.wants_quic(&route) {
            return false;
        }
        let connecting = async {
            self.require(Verb::QuicConnect).await?;
            let (address, name) = other.ask_server_for_quic().await?;
            let call = Call::new(Verb::QuicConnect)
                .with("address", other.reachable_address(address))
                .with("name", name);
            self.call::<IgnoredAny>(call).await
        };
        connecting.await.inspect_err(|error| self.give_up_quic(route, error)).is_ok()
    }

    async fn ask_server_for_quic(&mut self) -> Result<(SocketAddr, String)> {
        let Rendezvous { address, name, .. } = self.call(Call::new(Verb::QuicListen)).await?;
        Ok((address.parse().map_err(|_| Error::connection("the server's QUIC address is malformed"))?, name))
    }

    fn give_up_quic(&mut self, route: String, error: &Error) {
        self.channels.close();
        // With the control connection gone, the transfer fails and its retry tries QUIC again.
        if !self.control.is_usable() {
            return;
        }
        let notice = format!("cannot use QUIC to {route}, so the data goes over TCP: {error}");
        if self.options.without_quic.lock().insert(route) {
            self.options.notices.give(notice);
        }
    }
}

impl Options {
    fn wants_quic(&self, route: &str) -> bool {
        self.quic && !self.stripe && !self.without_quic.lock().contains(route)
    }
}
