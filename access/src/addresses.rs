//! Which hosts a client may have the server exchange data with.
//!
//! A client that names an address makes the server connect to it, from inside the site's network.
//! Without these rules it could reach services that are closed to the client itself (RFC 2577).

use std::net::{IpAddr, SocketAddr};

/// The rules for one session.
#[derive(Clone, Copy, Debug)]
pub struct AddressRules {
    pub(crate) client: IpAddr,
    pub(crate) is_anonymous: bool,
    /// See [`Config::allow_third_hosts`](crate::Config::allow_third_hosts).
    pub(crate) allow_third_hosts: bool,
}

/// Why the server does not connect to an address. A *third host* is any but the client's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressRefusal {
    /// The port is below [`AddressRules::LOWEST_PORT`].
    SystemPort,
    /// The user is anonymous, and the address is a third host's.
    Anonymous,
    /// The address is that of a third host, which would not have to prove who it is.
    Unauthenticated,
}

impl AddressRules {
    /// Lower ports belong to system services.
    pub const LOWEST_PORT: u16 = 1024;

    /// The address of the client.
    pub fn client(&self) -> IpAddr {
        self.client
    }

    /// Whether a third host may take part in a transfer. `is_authenticated` says whether it will have
    /// to prove who it is before any data moves.
    pub fn admits_third_hosts(&self, is_authenticated: bool) -> bool {
        !self.is_anonymous && (is_authenticated || self.allow_third_hosts)
    }

    /// Checks the addresses that the client wants the server to connect to.
    pub fn check_targets(
        &self,
        targets: &[SocketAddr],
        is_authenticated: bool,
    ) -> Result<(), AddressRefusal> {
        let has_third_host = targets.iter().any(|target| target.ip().to_canonical() != self.client);
        if targets.iter().any(|target| target.port() < Self::LOWEST_PORT) {
            Err(AddressRefusal::SystemPort)
        } else if !has_third_host || self.admits_third_hosts(is_authenticated) {
            Ok(())
        } else if self.is_anonymous {
            Err(AddressRefusal::Anonymous)
        } else {
            Err(AddressRefusal::Unauthenticated)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{AddressRefusal::*, *};

    #[test]
    fn a_third_host_needs_authentication_or_the_setting_and_never_serves_an_anonymous_user() {
        let (own, third) = ("[::ffff:192.0.2.1]:1024", "192.0.2.2:1024");
        for (target, is_anonymous, allow_third_hosts, is_authenticated, expected) in [
            (own, true, false, false, Ok(())),
            ("192.0.2.1:1023", false, true, true, Err(SystemPort)),
            (third, false, false, false, Err(Unauthenticated)),
            (third, false, false, true, Ok(())),
            (third, false, true, false, Ok(())),
            (third, true, true, true, Err(Anonymous)),
        ] {
            let rules = AddressRules { client: [192, 0, 2, 1].into(), is_anonymous, allow_third_hosts };
            let targets = [own, target].map(|address| address.parse().unwrap());
            assert_eq!(rules.check_targets(&targets, is_authenticated), expected, "{target} with {rules:?}");
        }
    }
}
