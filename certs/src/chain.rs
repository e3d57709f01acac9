//! Path validation: RFC 5280 from a trusted root to the end entity, RFC 3820 from there to the last proxy.

use std::sync::Arc;
use std::time::SystemTime;

use rustls_pki_types::CertificateDer;

use crate::certificate::{Certificate, MAX_CHAIN_LENGTH, local_ca_unit, parse_chain};
use crate::proxy_info::{self, ProxyInfo};
use crate::{ChainError, Dn, GsiError, TrustStore, host_name};

/// The owner of a chain that passed validation.
#[derive(Clone, Debug)]
pub struct Peer {
    pub(crate) presented: Vec<Arc<Certificate>>,
    pub(crate) end_entity: Arc<Certificate>,
    limited: bool,
    expires: SystemTime,
}

impl Peer {
    /// The subject of the user or host certificate, without the names that proxies add.
    pub fn identity(&self) -> &Dn {
        &self.end_entity.subject.dn
    }

    /// The serial number in hexadecimal, if the certificate has a subject that a first-run CA gives.
    #[doc(hidden)]
    pub fn first_run_serial(&self) -> Option<String> {
        local_ca_unit(&self.end_entity).map(|_| hex::encode(&self.end_entity.serial))
    }

    /// Whether the chain ends in a limited proxy. Those may move data, but not start jobs.
    pub fn is_limited(&self) -> bool {
        self.limited
    }

    /// Fails unless this is `host`, through proxies that may all act as a server.
    pub(crate) fn check_host(&self, host: &str) -> Result<(), GsiError> {
        for proxy in self.presented.iter().filter(|each| each.proxy.is_some()) {
            require_usage(proxy, proxy.usage.tls_server, "acting as a server")?;
        }
        host_name::check_host(&self.end_entity, host)
    }

    /// When the first certificate of the chain expires.
    pub fn expires(&self) -> SystemTime {
        self.expires
    }
}

impl TrustStore {
    /// Validates a chain of at most 16 certificates, whose first is the peer's own.
    ///
    /// The caller must still check that the peer holds the key of that certificate.
    pub fn validate(&self, chain: &[CertificateDer<'_>], now: SystemTime) -> Result<Peer, ChainError> {
        validate(parse_chain(chain)?, self, now)
    }
}

pub(crate) fn validate(
    presented: Vec<Arc<Certificate>>,
    trust: &TrustStore,
    now: SystemTime,
) -> Result<Peer, ChainError> {
    if let Some(own) =
        trust.pinned.clone().filter(|own| presented.first().is_some_and(|first| first.der == own.der))
    {
        own.check_validity(now)?;
        return Ok(Peer { presented, expires: own.not_after, end_entity: own, limited: false });
    }
    let path = build_path(&presented, &trust.cas, now)?;
    let mut expires = path[0].not_after;
    for certificate in &path {
        certificate.check_validity(now)?;
        certificate.check_key_strength()?;
        if let Some(oid) = certificate.unknown_critical_extension.clone() {
            return Err(ChainError::UnknownCriticalExtension { subject: subject(certificate), oid });
        }
        expires = expires.min(certificate.not_after);
    }
    let proxies = path.iter().take_while(|certificate| certificate.proxy.is_some()).count();
    let [end_entity, _, ..] = &path[proxies..] else {
        return Err(ChainError::CaAsIdentity { subject: subject(path[path.len() - 1]) });
    };
    check_end_entity(end_entity)?;
    check_purposes(&path[..=proxies])?;
    for index in proxies + 1..path.len() {
        check_ca(path[index], &path[proxies..index])?;
        trust.folder.check(path[index - 1], path[index], now)?;
    }
    for (below, pair) in path.windows(2).enumerate() {
        let Some(info) = &pair[0].proxy else { break };
        check_proxy(pair[0], info, pair[1], below)?;
    }
    let limited = path[0].proxy.as_ref().is_some_and(ProxyInfo::is_limited);
    let end_entity = Arc::clone(end_entity);
    Ok(Peer { presented, end_entity, limited, expires })
}

/// Links the first certificate to a trusted root, checking each signature. The path is never empty.
fn build_path<'a>(
    presented: &'a [Arc<Certificate>],
    trusted: &'a [Arc<Certificate>],
    now: SystemTime,
) -> Result<Vec<&'a Arc<Certificate>>, ChainError> {
    let mut current = presented.first().ok_or(ChainError::Empty)?;
    let mut path = vec![current];
    while !(current.is_self_issued() && trusted.iter().any(|root| root.der == current.der)) {
        if path.len() == MAX_CHAIN_LENGTH {
            return Err(ChainError::TooLong { limit: MAX_CHAIN_LENGTH });
        }
        let mut candidates: Vec<_> = (trusted.iter().chain(presented))
            .filter(|issuer| issuer.subject == current.issuer)
            .filter(|issuer| path.iter().all(|used| used.der != issuer.der))
            .collect();
        // A renewed CA often lies beside its expired certificate.
        candidates.sort_by_key(|issuer| issuer.check_validity(now).is_err());
        let below = path[path.len().saturating_sub(if current.is_self_issued() { 2 } else { 1 })];
        let mut outcome =
            Err(ChainError::UnknownCa { subject: subject(below), issuer: current.issuer.dn.clone() });
        for issuer in candidates {
            outcome = current.check_signed_by(issuer).map(|()| issuer);
            if outcome.is_ok() {
                break;
            }
        }
        current = outcome?;
        path.push(current);
    }
    Ok(path)
}

fn check_end_entity(certificate: &Certificate) -> Result<(), ChainError> {
    if certificate.is_ca {
        return Err(ChainError::CaAsIdentity { subject: subject(certificate) });
    }
    require_usage(certificate, certificate.usage.sign, "digital signatures")
}

/// A proxy has only the purposes that all its signers have. Either TLS role will do: on data
/// channels, users and hosts take both. `path` ends with the end entity.
fn check_purposes(path: &[&Arc<Certificate>]) -> Result<(), ChainError> {
    let (mut client, mut server) = (true, true);
    for certificate in path.iter().rev() {
        client &= certificate.usage.tls_client;
        server &= certificate.usage.tls_server;
        require_usage(certificate, client || server, "TLS authentication")?;
    }
    Ok(())
}

/// `below` runs from the end entity to the certificate that `ca` signed.
fn check_ca(ca: &Certificate, below: &[&Arc<Certificate>]) -> Result<(), ChainError> {
    let signed = below[below.len() - 1];
    if !ca.is_ca || ca.proxy.is_some() {
        let last_name = signed.subject.common_names.last().map(String::as_str);
        let is_legacy = matches!(last_name, Some("proxy" | "limited proxy"));
        return Err(match is_legacy && signed.subject.is_proxy_name_of(&ca.subject) {
            true => ChainError::LegacyProxy { subject: subject(signed) },
            false => ChainError::IssuerNotCa { subject: subject(signed), issuer: subject(ca) },
        });
    }
    require_usage(ca, ca.usage.sign_certificates, "signing certificates")?;
    let cas_below = below[1..].iter().filter(|each| !each.is_self_issued()).count();
    check_path_length(ca, ca.max_cas_below, cas_below)?;
    let constraints = ca.name_constraints.as_ref();
    match constraints
        .and_then(|constraints| below.iter().find(|each| !constraints.allow(&each.subject, &each.alt_names)))
    {
        Some(outside) => Err(ChainError::NameNotPermitted { subject: subject(outside), issuer: subject(ca) }),
        None => Ok(()),
    }
}

fn check_proxy(
    proxy: &Certificate,
    info: &ProxyInfo,
    signer: &Certificate,
    proxies_below: usize,
) -> Result<(), ChainError> {
    let invalid = |reason| Err(ChainError::InvalidProxy { subject: subject(proxy), reason });
    if !proxy.subject.is_proxy_name_of(&signer.subject) {
        return Err(ChainError::ProxyName { subject: subject(proxy), issuer: subject(signer) });
    }
    if !info.critical {
        return invalid("its proxy extension is not marked critical");
    }
    if proxy.is_ca {
        return invalid("it claims to be a CA");
    }
    if !proxy.alt_names.is_empty() || proxy.has_issuer_alt_name {
        return invalid("it has alternative names");
    }
    if info.has_rules && [proxy_info::INHERIT_ALL, proxy_info::LIMITED].contains(&&*info.policy) {
        return invalid("its policy has rules, which that language does not allow");
    }
    if !info.is_limited() {
        if info.policy != proxy_info::INHERIT_ALL {
            return Err(ChainError::ProxyPolicy { subject: subject(proxy), policy: info.policy.clone() });
        }
        if signer.proxy.as_ref().is_some_and(ProxyInfo::is_limited) {
            return Err(ChainError::LimitedSigner { subject: subject(proxy) });
        }
    }
    require_usage(proxy, proxy.usage.sign, "digital signatures")?;
    check_path_length(proxy, info.max_proxies_below, proxies_below)
}

fn check_path_length(owner: &Certificate, limit: Option<u32>, length: usize) -> Result<(), ChainError> {
    match limit {
        Some(limit) if length > limit as usize => {
            Err(ChainError::PathTooLong { subject: subject(owner), limit })
        }
        _ => Ok(()),
    }
}

fn require_usage(certificate: &Certificate, allowed: bool, needed: &'static str) -> Result<(), ChainError> {
    if allowed { Ok(()) } else { Err(ChainError::KeyUsage { subject: subject(certificate), needed }) }
}

fn subject(certificate: &Certificate) -> Dn {
    certificate.subject.dn.clone()
}
