//! Whether a certificate is valid for a host name or address.

use std::net::IpAddr;

use crate::GsiError;
use crate::alt_name::AltName;
use crate::certificate::Certificate;
use crate::name::escape;

/// As Globus does: the alternative names decide if there are any, else a CN `name` or `host/name`.
pub(crate) fn check_host(certificate: &Certificate, host: &str) -> Result<(), GsiError> {
    let address = host.parse::<IpAddr>().ok();
    let wanted = address.map_or_else(|| host.trim_end_matches('.').to_ascii_lowercase(), |ip| ip.to_string());
    let mut names: Vec<(String, bool)> = (certificate.alt_names.iter())
        .filter_map(|name| Some((name.host()?, matches!(name, AltName::Ip(_)))))
        .collect();
    if names.is_empty() {
        let bare = |name: &String| name.strip_prefix("host/").unwrap_or(name).to_ascii_lowercase();
        names.extend(certificate.subject.common_names.iter().map(|name| (bare(name), false)));
    }
    let matches = |(name, is_address): &(String, bool)| {
        *is_address == address.is_some() && (*name == wanted || wildcard_matches(name, &wanted))
    };
    if certificate.usage.tls_server && names.iter().any(matches) {
        return Ok(());
    }
    let names: Vec<_> = names.iter().map(|(name, _)| escape(name.as_bytes())).collect();
    Err(GsiError::WrongHost {
        host: escape(host.as_bytes()),
        subject: certificate.subject.dn.clone(),
        names: names.join(", "),
    })
}

/// `*` stands for the whole first label, and never for a registered domain.
fn wildcard_matches(pattern: &str, host: &str) -> bool {
    let (Some(domain), Some((label, rest))) = (pattern.strip_prefix("*."), host.split_once('.')) else {
        return false;
    };
    !label.is_empty() && domain == rest && domain.contains('.')
}
