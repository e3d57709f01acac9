//! SITE QUICLISTEN and QUICCONNECT, which take the place of PASV and PORT.

use std::{net::SocketAddr, time::Duration};

use blobferry_ftp_proto::{
    data::{QuicPath, QuicPort},
    extension::{Call, Verb, answer, records::Rendezvous},
};
use serde_json::json;

use super::link::DataLink;
use crate::{
    control::Control,
    failure::{Outcome, refuse},
};

/// After this long without an answer, UDP is taken to be blocked.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Has the next transfers run over QUIC. `port` is the server's, or `None` if QUIC is off.
pub(crate) async fn set_up_quic(
    control: &mut Control,
    data: &mut DataLink,
    port: Option<&QuicPort>,
    call: &Call,
) -> Outcome {
    let port = port.ok_or_else(|| refuse(504, "Operation not supported: QUIC is off."))?;
    data.endpoint.close();
    let identity = data.security.identity()?;
    let (path, answer) = if call.verb() == Verb::QuicListen {
        let (name, path) =
            port.listen(identity).map_err(|error| refuse(425, format!("Cannot listen: {error}")))?;
        let mut rendezvous = Rendezvous::default();
        rendezvous.address = SocketAddr::new(data.endpoint.advertised, port.port()).to_string();
        rendezvous.name = name;
        (path, json!(rendezvous))
    } else {
        let (address, name) = (call.required("address")?, call.required::<String>("name")?);
        data.security.check_targets(&[address])?;
        (control.during(QuicPath::connect(address, &name, &identity, CONNECT_TIMEOUT)).await?, json!({}))
    };
    data.endpoint.use_quic(path);
    Ok(answer::split(answer).1)
}
