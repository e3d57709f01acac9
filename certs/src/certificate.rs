//! One certificate, parsed once into the facts that validation needs.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_lc_rs::signature::{RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY, UnparsedPublicKey};
use gsi_rustls_provider::ALL_VERIFICATION_ALGS;
use rustls_pki_types::{CertificateDer, SignatureVerificationAlgorithm};
use x509_parser::asn1_rs::{Any, FromDer};
use x509_parser::extensions::{GeneralSubtree, ParsedExtension, X509Extension};
use x509_parser::objects::{oid_registry, oid2sn};
use x509_parser::prelude::{ASN1Time, X509Certificate};
use x509_parser::public_key::PublicKey;

use crate::ChainError;
use crate::alt_name::{AltName, NameConstraints};
use crate::name::Name;
use crate::proxy_info::{self, ProxyInfo};

/// The most certificates in a chain, as presented and as completed from the trust store.
pub(crate) const MAX_CHAIN_LENGTH: usize = 16;
/// The O in every name that a [`LocalCa`](crate::LocalCa) gives.
pub(crate) const ORGANIZATION: &str = "Blobferry";

#[derive(Debug)]
pub(crate) struct Certificate {
    pub(crate) der: CertificateDer<'static>,
    /// Without leading zeros.
    pub(crate) serial: Vec<u8>,
    pub(crate) subject: Name,
    pub(crate) issuer: Name,
    pub(crate) not_before: SystemTime,
    pub(crate) not_after: SystemTime,
    pub(crate) key: Key,
    pub(crate) is_ca: bool,
    pub(crate) max_cas_below: Option<u32>,
    pub(crate) usage: Usage,
    pub(crate) proxy: Option<ProxyInfo>,
    pub(crate) alt_names: Vec<AltName>,
    pub(crate) has_issuer_alt_name: bool,
    pub(crate) name_constraints: Option<NameConstraints>,
    pub(crate) unknown_critical_extension: Option<String>,
    signed: Vec<u8>,
    signature: Vec<u8>,
    signature_algorithm: Vec<u8>,
    signature_algorithm_name: String,
}

/// What the key may do. A missing extension allows everything.
#[derive(Debug)]
pub(crate) struct Usage {
    pub(crate) sign: bool,
    pub(crate) sign_certificates: bool,
    pub(crate) sign_lists: bool,
    pub(crate) tls_server: bool,
    pub(crate) tls_client: bool,
}

#[derive(Debug)]
pub(crate) struct Key {
    /// The whole SubjectPublicKeyInfo.
    pub(crate) der: Vec<u8>,
    pub(crate) rsa_bits: Option<usize>,
    algorithm: Vec<u8>,
    bits: Vec<u8>,
}

impl Key {
    pub(crate) fn suits(&self, algorithm: &dyn SignatureVerificationAlgorithm) -> bool {
        algorithm.public_key_alg_id().as_ref() == self.algorithm
    }

    pub(crate) fn verifies(
        &self,
        algorithm: &dyn SignatureVerificationAlgorithm,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        self.suits(algorithm) && algorithm.verify_signature(&self.bits, message, signature).is_ok()
    }

    /// Allows SHA-1, with which some CAs still sign their revocation lists.
    pub(crate) fn verifies_list(&self, algorithm: &[u8], message: &[u8], signature: &[u8]) -> bool {
        const RSA_WITH_SHA1: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x05";
        if algorithm.starts_with(RSA_WITH_SHA1) {
            let key = UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY, &self.bits);
            return key.verify(message, signature).is_ok();
        }
        (ALL_VERIFICATION_ALGS.iter()).any(|each| {
            each.signature_alg_id().as_ref() == algorithm && self.verifies(*each, message, signature)
        })
    }
}

impl Certificate {
    pub(crate) fn parse(der: &[u8]) -> Result<Self, ChainError> {
        let (rest, parsed) = X509Certificate::from_der(der).map_err(malformed)?;
        if !rest.is_empty() {
            return Err(malformed("bytes follow its end"));
        }
        if parsed.signature_algorithm != parsed.tbs_certificate.signature {
            return Err(malformed("it names two different signature algorithms"));
        }
        if parsed.signature_value.unused_bits != 0 {
            return Err(malformed("its signature is not a whole number of bytes"));
        }
        parsed.extensions_map().map_err(|_| malformed("an extension appears twice"))?;
        let key = parsed.public_key();
        let algorithm = &parsed.signature_algorithm.algorithm;
        let mut certificate = Self {
            der: der.to_vec().into(),
            serial: parsed.serial.to_bytes_be(),
            subject: Name::new(parsed.subject()),
            issuer: Name::new(parsed.issuer()),
            not_before: system_time(parsed.validity().not_before),
            not_after: system_time(parsed.validity().not_after),
            key: Key {
                der: key.raw.to_vec(),
                rsa_bits: match key.parsed() {
                    Ok(PublicKey::RSA(rsa)) => Some(bit_length(rsa.modulus)),
                    _ => None,
                },
                algorithm: field(key.raw, 0)?.to_vec(),
                bits: key.subject_public_key.data.to_vec(),
            },
            is_ca: false,
            max_cas_below: None,
            usage: Usage {
                sign: true,
                sign_certificates: true,
                sign_lists: true,
                tls_server: true,
                tls_client: true,
            },
            proxy: None,
            alt_names: Vec::new(),
            has_issuer_alt_name: false,
            name_constraints: None,
            unknown_critical_extension: None,
            signed: parsed.tbs_certificate.as_ref().to_vec(),
            signature: parsed.signature_value.data.to_vec(),
            signature_algorithm: field(der, 1)?.to_vec(),
            signature_algorithm_name: oid2sn(algorithm, oid_registry())
                .map_or_else(|_| algorithm.to_id_string(), str::to_owned),
        };
        for extension in parsed.extensions() {
            certificate.take_extension(extension)?;
        }
        Ok(certificate)
    }

    fn take_extension(&mut self, extension: &X509Extension<'_>) -> Result<(), ChainError> {
        let oid = extension.oid.to_id_string();
        if oid == proxy_info::EXTENSION {
            let info = ProxyInfo::parse(extension.value, extension.critical);
            self.proxy = Some(info.ok_or_else(|| malformed("its proxy extension cannot be decoded"))?);
            return Ok(());
        }
        match extension.parsed_extension() {
            ParsedExtension::BasicConstraints(constraints) => {
                self.is_ca = constraints.ca;
                self.max_cas_below = constraints.path_len_constraint;
            }
            ParsedExtension::KeyUsage(usage) => {
                self.usage.sign = usage.digital_signature();
                self.usage.sign_certificates = usage.key_cert_sign();
                self.usage.sign_lists = usage.crl_sign();
            }
            ParsedExtension::ExtendedKeyUsage(usage) => {
                self.usage.tls_server = usage.any || usage.server_auth;
                self.usage.tls_client = usage.any || usage.client_auth;
            }
            ParsedExtension::SubjectAlternativeName(names) => {
                self.alt_names = names.general_names.iter().map(AltName::new).collect();
            }
            ParsedExtension::IssuerAlternativeName(_) => self.has_issuer_alt_name = true,
            ParsedExtension::NameConstraints(constraints) => {
                let bases = |trees: &Option<Vec<GeneralSubtree<'_>>>| {
                    trees.iter().flatten().map(|tree| AltName::new(&tree.base)).collect()
                };
                self.name_constraints = Some(NameConstraints {
                    permitted: bases(&constraints.permitted_subtrees),
                    excluded: bases(&constraints.excluded_subtrees),
                });
            }
            // Every policy is acceptable, so a critical list of them is met.
            ParsedExtension::CertificatePolicies(_) => {}
            // Ignoring a damaged restriction would lift it.
            ParsedExtension::ParseError { .. } if RESTRICTIONS.contains(&&*oid) => {
                return Err(malformed(format!("its extension {oid} cannot be decoded")));
            }
            _ if extension.critical => self.unknown_critical_extension = Some(oid),
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn is_self_issued(&self) -> bool {
        self.subject == self.issuer
    }

    /// A root, or the link from a CA's old key to its new one.
    pub(crate) fn is_self_issued_ca(&self) -> bool {
        self.is_ca && self.is_self_issued()
    }

    pub(crate) fn check_signed_by(&self, issuer: &Self) -> Result<(), ChainError> {
        let subject = self.subject.dn.clone();
        let mut algorithms = (ALL_VERIFICATION_ALGS.iter())
            .filter(|algorithm| algorithm.signature_alg_id().as_ref() == self.signature_algorithm)
            .peekable();
        if algorithms.peek().is_none() {
            let algorithm = self.signature_algorithm_name.clone();
            return Err(ChainError::UnsupportedSignature { subject, algorithm });
        }
        issuer.check_key_strength()?;
        match algorithms.any(|algorithm| issuer.key.verifies(*algorithm, &self.signed, &self.signature)) {
            true => Ok(()),
            false => Err(ChainError::BadSignature { subject, issuer: issuer.subject.dn.clone() }),
        }
    }

    pub(crate) fn check_key_strength(&self) -> Result<(), ChainError> {
        match self.key.rsa_bits {
            Some(bits @ ..2048) => Err(ChainError::WeakKey { subject: self.subject.dn.clone(), bits }),
            _ => Ok(()),
        }
    }

    pub(crate) fn check_validity(&self, now: SystemTime) -> Result<(), ChainError> {
        let subject = self.subject.dn.clone();
        if now < self.not_before {
            Err(ChainError::NotYetValid { subject, from: self.not_before })
        } else if now > self.not_after {
            Err(ChainError::Expired { subject, at: self.not_after })
        } else {
            Ok(())
        }
    }
}

pub(crate) fn parse_chain(chain: &[CertificateDer<'_>]) -> Result<Vec<Arc<Certificate>>, ChainError> {
    if chain.len() > MAX_CHAIN_LENGTH {
        return Err(ChainError::TooLong { limit: MAX_CHAIN_LENGTH });
    }
    chain.iter().map(|der| Certificate::parse(der).map(Arc::new)).collect()
}

/// The OU that identifies a [`LocalCa`](crate::LocalCa), from its own certificate or one that it has issued.
pub(crate) fn local_ca_unit(certificate: &Certificate) -> Option<&str> {
    let rest = certificate.subject.dn.as_str().strip_prefix("/O=")?.strip_prefix(ORGANIZATION)?;
    Some(rest.strip_prefix("/OU=")?.split_once('/')?.0)
}

/// Key usage, alternative names, basic constraints, name constraints and extended key usage.
const RESTRICTIONS: [&str; 5] = ["2.5.29.15", "2.5.29.17", "2.5.29.19", "2.5.29.30", "2.5.29.37"];

/// The content of one field of a DER sequence.
pub(crate) fn field(sequence: &[u8], index: usize) -> Result<&[u8], ChainError> {
    let mut rest = Any::from_der(sequence).map_err(malformed)?.1.data;
    for _ in 0..index {
        rest = Any::from_der(rest).map_err(malformed)?.0;
    }
    Ok(Any::from_der(rest).map_err(malformed)?.1.data)
}

fn bit_length(number: &[u8]) -> usize {
    let first = number.iter().position(|&byte| byte != 0);
    first.map_or(0, |first| (number.len() - first) * 8 - number[first].leading_zeros() as usize)
}

fn malformed(reason: impl ToString) -> ChainError {
    ChainError::Malformed { reason: reason.to_string() }
}

pub(crate) fn system_time(time: ASN1Time) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(time.timestamp().try_into().unwrap_or(0))
}

/// In whole seconds, and clamped to the year 9999, where X.509 time ends.
pub(crate) fn asn1_time(time: SystemTime) -> ASN1Time {
    let seconds = time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs().min(253_402_300_799));
    ASN1Time::from_timestamp(seconds.cast_signed()).expect("the time was clamped to the valid range")
}
