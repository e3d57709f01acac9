//! SITE QUICLISTEN and QUICCONNECT, which take the place of PASV and PORT.

use std::{net::SocketAddr, time::Duration};

use blobferry_ftp_proto::{
    data::QuicPath,
    extension::{Call, Verb, answer},
};
use serde_json::json;

use super::extension::record;
use crate::{
    failure::{Outcome, refuse},
    session::Session,
};

/// After this long without an answer, UDP is taken to be blocked.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

impl Session<'_> {
    pub(super) async fn quic(&mut self, call: &Call) -> Outcome {
        let port =
            self.shared.quic.as_ref().ok_or_else(|| refuse(504, "Operation not supported: QUIC is off."))?;
        self.data.close();
        let security = self.data.identity()?;
        let (path, found) = if call.verb() == Verb::QuicListen {
            let (name, path) =
                port.listen(security).map_err(|error| refuse(425, format!("Cannot listen: {error}")))?;
            let address = SocketAddr::new(self.data.advertised_host(), port.port()).to_string();
            (path, json!(record!(Rendezvous { address: address, name: name })))
        } else {
            let (address, name) = (call.required("address")?, call.required::<String>("name")?);
            self.data.check_targets(&[address])?;
            (
                self.control.during(QuicPath::connect(address, &name, &security, CONNECT_TIMEOUT)).await?,
                json!({}),
            )
        };
        self.data.use_quic(path);
        Ok(answer::split(found).1)
    }
}
