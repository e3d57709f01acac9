//! A login with its data channels.

mod extension;
mod link;
mod pipeline;
mod quic;
mod transfer;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use blobferry_ftp_proto::Reply;
use blobferry_ftp_proto::data::{Channels, Settings};
use blobferry_ftp_proto::delta::Link;

pub(crate) use self::transfer::Target;
use crate::control::Control;
use crate::{Options, Result, Url};

/// Must be dropped after a failed transfer, when the ends may disagree about their connections.
pub(crate) struct Session {
    pub(crate) control: Control,
    /// `HOST:PORT`.
    server: String,
    /// The answer to FEAT, once it was needed.
    pub(crate) features: Option<Reply>,
    channels: Channels,
    link: Option<Link>,
    options: Options,
    is_secured: bool,
}

impl Session {
    pub(crate) async fn open(url: &Url, options: &Options) -> Result<Self> {
        let mut settings = Settings::default();
        settings.stall_timeout = options.timeout;
        settings.max_streams = Options::MAX_STREAMS;
        Ok(Self {
            control: Control::open(url, options).await?,
            server: url.server().to_string(),
            channels: Channels::new(settings),
            options: options.clone(),
            features: None,
            link: None,
            is_secured: false,
        })
    }

    fn reachable_address(&self, offered: SocketAddr) -> SocketAddr {
        match (self.control.remote, offered) {
            (IpAddr::V4(control), SocketAddr::V4(offered)) => {
                (data_host(control, *offered.ip()), offered.port()).into()
            }
            _ => offered,
        }
    }
}

/// Where to connect after PASV. Another host may be a data node, and gets no more than a handshake
/// unless it proves to act for the user. But an address of a narrower scope than the server's own
/// comes from behind NAT, or aims at our own network.
fn data_host(control: Ipv4Addr, offered: Ipv4Addr) -> Ipv4Addr {
    let scope = |host: Ipv4Addr| match host {
        _ if host.is_loopback() => 0,
        // The second is the range of carrier-grade NAT, 100.64.0.0/10.
        _ if host.is_private() || host.to_bits() >> 22 == 0x191 => 1,
        _ => 2,
    };
    let is_no_host = matches!(offered.octets()[0], 0 | 224..) || offered.is_link_local();
    if is_no_host || scope(offered) < scope(control) { control } else { offered }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_passive_address_is_used_unless_it_is_more_private_than_the_control_address() {
        for (control, offered, is_followed) in [
            ("192.0.2.1", "198.51.100.7", true),
            ("10.0.0.1", "10.0.0.2", true),
            ("10.0.0.1", "192.0.2.1", true),
            ("192.0.2.1", "10.0.0.2", false),
            ("192.0.2.1", "100.64.0.2", false),
            ("10.0.0.1", "127.0.0.1", false),
            ("10.0.0.1", "169.254.1.1", false),
            ("127.0.0.1", "0.0.0.0", false),
        ] {
            let host = data_host(control.parse().unwrap(), offered.parse().unwrap());
            assert_eq!(host.to_string(), if is_followed { offered } else { control });
        }
    }
}
