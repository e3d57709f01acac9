//! RFC 3820 proxy certificates: how they are written, and both halves of delegation.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use gsi_rustls::crypto::SignatureScheme;
use rcgen::{CertificateParams, DistinguishedName, KeyPair};
use rustls_pki_types::{AlgorithmIdentifier, PrivatePkcs8KeyDer, alg_id};
use x509_parser::asn1_rs::{Any, FromDer};
use x509_parser::prelude::X509CertificationRequest;
use yasna::models::{GeneralizedTime, UTCTime};
use yasna::{DERWriter, Tag};

use crate::certificate::{Certificate, asn1_time};
use crate::error::date;
use crate::proxy_info::{EXTENSION, LIMITED, ProxyInfo, write_oid};
use crate::{Credential, GsiError, Peer, TrustStore, chain};

const COMMON_NAME: &str = "2.5.4.3";

/// New certificates start this far in the past, for peers whose clock is behind.
pub(crate) const CLOCK_SKEW: Duration = Duration::from_mins(5);
/// Outlasts a long transfer, without handing a server the years that a user certificate has left.
const MAX_DELEGATED_LIFETIME: Duration = Duration::from_hours(7 * 24);

const SIGNATURES: [(SignatureScheme, AlgorithmIdentifier); 5] = [
    (SignatureScheme::RSA_PKCS1_SHA256, alg_id::RSA_PKCS1_SHA256),
    (SignatureScheme::ECDSA_NISTP256_SHA256, alg_id::ECDSA_SHA256),
    (SignatureScheme::ECDSA_NISTP384_SHA384, alg_id::ECDSA_SHA384),
    (SignatureScheme::ECDSA_NISTP521_SHA512, alg_id::ECDSA_SHA512),
    (SignatureScheme::ED25519, alg_id::ED25519),
];

/// The receiving half of a delegation: a fresh key that waits for its certificate.
pub(crate) struct PendingDelegation(KeyPair);

impl PendingDelegation {
    /// Also returns the PKCS#10 request. The key is P-256, since an RSA key costs 100 ms a login.
    pub(crate) fn start() -> Result<(Self, Vec<u8>), GsiError> {
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(GsiError::delegation)?;
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        let request = params.serialize_request(&key).map_err(GsiError::delegation)?;
        Ok((Self(key), request.der().to_vec()))
    }

    /// Takes the answer: a proxy for our key, which some clients follow with their chain.
    pub(crate) fn finish(
        &self,
        answer: &[u8],
        peer: &Peer,
        trust: &TrustStore,
    ) -> Result<Credential, GsiError> {
        let (rest, _) = Any::from_der(answer).map_err(|_| GsiError::delegation("the answer is not DER"))?;
        let proxy = Certificate::parse(&answer[..answer.len() - rest.len()]).map_err(GsiError::delegation)?;
        check_clocks(&proxy, SystemTime::now())?;
        let chain = [&[Arc::new(proxy)], &peer.presented[..]].concat();
        let delegated = chain::validate(chain, trust, SystemTime::now()).map_err(GsiError::delegation)?;
        if delegated.end_entity.der != peer.end_entity.der {
            return Err(GsiError::delegation("the certificate is not a proxy of the user who logged in"));
        }
        let key = PrivatePkcs8KeyDer::from(self.0.serialize_der());
        Credential::new(delegated.presented, key.into()).map_err(GsiError::Delegation)
    }
}

/// A delegated proxy was made a moment ago, so its start tells the time of the client's clock.
fn check_clocks(proxy: &Certificate, now: SystemTime) -> Result<(), GsiError> {
    if proxy.check_validity(now).is_ok() {
        return Ok(());
    }
    let (gap, side) = match (proxy.not_before + CLOCK_SKEW).duration_since(now) {
        Ok(gap) => (gap, "ahead of"),
        Err(earlier) => (earlier.duration(), "behind"),
    };
    let gap = match (gap.as_secs() + 30) / 60 {
        minutes @ ..120 => format!("{minutes} minutes"),
        minutes @ ..2880 => format!("{} hours", (minutes + 30) / 60),
        minutes => format!("{} days", (minutes + 720) / 1440),
    };
    let clocks = format!("the client's is about {gap} {side} the server's, which says {}", date(now));
    Err(GsiError::Delegation(format!("a clock is wrong: {clocks}")))
}

/// The giving half of a delegation: a limited proxy for the key of a PKCS#10 request.
pub(crate) fn answer_request(signer: &Credential, request: &[u8]) -> Result<Vec<u8>, GsiError> {
    let bad_request = |error: &dyn std::error::Error| GsiError::Delegation(format!("bad request ({error})"));
    let (_, request) = X509CertificationRequest::from_der(request).map_err(|error| bad_request(&error))?;
    request.verify_signature().map_err(|error| bad_request(&error))?;

    let limits = signer.chain.iter().map_while(|each| each.proxy.as_ref()).map(|info| info.max_proxies_below);
    if limits.zip(0..).any(|(limit, below)| limit.is_some_and(|limit| limit <= below)) {
        return Err(GsiError::delegation("the path length constraint of your proxy allows no further one"));
    }

    let mut random = [0; 4];
    aws_lc_rs::rand::fill(&mut random).map_err(GsiError::delegation)?;
    let serial = (u32::from_be_bytes(random) >> 1) + 1;
    let now = SystemTime::now();
    let info =
        ProxyInfo { critical: true, max_proxies_below: None, policy: LIMITED.into(), has_rules: false };
    let template = Template {
        serial,
        subject: extend_name(&signer.chain[0].subject.der, &serial.to_string()),
        key: request.certification_request_info.subject_pki.raw,
        validity: [now - CLOCK_SKEW, signer.expires().min(now + MAX_DELEGATED_LIFETIME)],
        critical_extensions: vec![(EXTENSION, info.to_der())],
    };
    template.sign(signer)
}

/// A certificate to be signed. rcgen cannot write these: it keeps one CN per name, and proxies add more.
pub(crate) struct Template<'a> {
    pub(crate) serial: u32,
    pub(crate) subject: Vec<u8>,
    pub(crate) key: &'a [u8],
    pub(crate) validity: [SystemTime; 2],
    pub(crate) critical_extensions: Vec<(&'static str, Vec<u8>)>,
}

impl Template<'_> {
    pub(crate) fn sign(&self, issuer: &Credential) -> Result<Vec<u8>, GsiError> {
        let (signer, algorithm) = (SIGNATURES.iter())
            .find_map(|(scheme, algorithm)| Some((issuer.tls.key.choose_scheme(&[*scheme])?, algorithm)))
            .ok_or_else(|| GsiError::delegation("this kind of key cannot sign a proxy"))?;
        let algorithm = yasna::construct_der(|der| der.write_sequence(|id| id.next().write_der(algorithm)));
        let signed = yasna::construct_der(|der| self.write(der, &issuer.chain[0].subject.der, &algorithm));
        let signature = signer.sign(&signed).map_err(GsiError::delegation)?;
        Ok(yasna::construct_der(|der| {
            der.write_sequence(|fields| {
                fields.next().write_der(&signed);
                fields.next().write_der(&algorithm);
                fields.next().write_bitvec_bytes(&signature, signature.len() * 8);
            });
        }))
    }

    fn write(&self, der: DERWriter<'_>, issuer: &[u8], algorithm: &[u8]) {
        der.write_sequence(|fields| {
            fields.next().write_tagged(Tag::context(0), |version| version.write_u8(2));
            fields.next().write_u32(self.serial);
            fields.next().write_der(algorithm);
            fields.next().write_der(issuer);
            fields
                .next()
                .write_sequence(|times| self.validity.iter().for_each(|at| write_time(times.next(), *at)));
            fields.next().write_der(&self.subject);
            fields.next().write_der(self.key);
            fields.next().write_tagged(Tag::context(3), |der| self.write_extensions(der));
        });
    }

    fn write_extensions(&self, der: DERWriter<'_>) {
        der.write_sequence(|list| {
            for (oid, value) in &self.critical_extensions {
                list.next().write_sequence(|extension| {
                    write_oid(extension.next(), oid);
                    extension.next().write_bool(true);
                    extension.next().write_bytes(value);
                });
            }
        });
    }
}

/// Appends a common name to a DER name.
pub(crate) fn extend_name(name: &[u8], common_name: &str) -> Vec<u8> {
    let parts = Any::from_der(name).map_or(&[][..], |(_, name)| name.data);
    yasna::construct_der(|der| {
        der.write_sequence(|name| {
            name.next().write_der(parts);
            name.next().write_set(|part| {
                part.next().write_sequence(|attribute| {
                    write_oid(attribute.next(), COMMON_NAME);
                    attribute.next().write_utf8_string(common_name);
                });
            });
        });
    })
}

/// RFC 5280 wants UTCTime until 2049.
fn write_time(der: DERWriter<'_>, time: SystemTime) {
    let time = asn1_time(time).to_datetime();
    match UTCTime::from_datetime_opt(time) {
        Some(time) => der.write_utctime(&time),
        None => der.write_generalized_time(&GeneralizedTime::from_datetime(time)),
    }
}
