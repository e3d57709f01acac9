//! Checks on the certificate of a service outside GSI, such as a database. Like OpenSSL, and unlike
//! webpki, they accept X.509 version 1, a host name in the CN, and a trusted CA's own certificate.

use std::sync::Arc;
use std::time::SystemTime;

use rustls_pki_types::{CertificateDer, SignatureVerificationAlgorithm};

use crate::certificate::Certificate;
use crate::certificate::parse_chain;
use crate::{ChainError, GsiError, TrustStore, chain};

/// Fails unless `chain` leads to one of `roots` and, if a `host` is given, is for that.
pub fn check_chain(
    chain: &[CertificateDer<'_>],
    roots: &[CertificateDer<'_>],
    host: Option<&str>,
    now: SystemTime,
) -> Result<(), GsiError> {
    let chain = parse_chain(chain)?;
    let cas: Arc<[_]> = roots.iter().filter_map(|root| Certificate::parse(root).ok().map(Arc::new)).collect();
    let pinned = chain.first().filter(|own| own.is_self_issued() && cas.iter().any(|ca| ca.der == own.der));
    let trust = TrustStore { pinned: pinned.cloned(), cas, folder: Arc::default() };
    let peer = chain::validate(chain, &trust, now)?;
    let own = &peer.presented[0];
    if own.proxy.is_some() || !own.usage.tls_server {
        return Err(
            ChainError::KeyUsage { subject: own.subject.dn.clone(), needed: "acting as a server" }.into()
        );
    }
    // GSI never finds an address in a CN.
    let is_common_name =
        |host: &&str| own.alt_names.is_empty() && own.subject.common_names.iter().any(|name| name == host);
    host.filter(|host| !is_common_name(host)).map_or(Ok(()), |host| peer.check_host(host))
}

/// Whether the key of `certificate` has signed `message` with one of `algorithms`.
pub fn has_signed(
    certificate: &CertificateDer<'_>,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    Certificate::parse(certificate)
        .is_ok_and(|own| algorithms.iter().any(|algorithm| own.key.verifies(*algorithm, message, signature)))
}
