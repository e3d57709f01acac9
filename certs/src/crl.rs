//! Certificate revocation lists.

use std::collections::HashSet;
use std::sync::OnceLock;
use std::time::SystemTime;

use x509_parser::extensions::ParsedExtension;
use x509_parser::prelude::{CertificateRevocationList, FromDer};

use crate::certificate::{Certificate, field, system_time};
use crate::name::Name;
use crate::{ChainError, pem};

pub(crate) struct Crl {
    issuer: Name,
    this_update: SystemTime,
    next_update: Option<SystemTime>,
    serials: HashSet<Vec<u8>>,
    scope: Scope,
    signed: Vec<u8>,
    signature: Vec<u8>,
    signature_algorithm: Vec<u8>,
    /// The key that was found to have signed it. A list can have megabytes, too many to hash at each login.
    signer: OnceLock<Vec<u8>>,
}

/// The certificates of which a list names all that are revoked.
#[derive(Clone, Copy)]
struct Scope {
    users: bool,
    cas: bool,
}

impl Scope {
    /// A delta, and a list with any other critical extension that we do not know, vouch for none.
    fn of(list: &CertificateRevocationList<'_>) -> Self {
        let mut scope = Self { users: true, cas: true };
        let of_entries = list.iter_revoked_certificates().flat_map(|entry| entry.extensions());
        for extension in list.extensions().iter().chain(of_entries) {
            match extension.parsed_extension() {
                ParsedExtension::IssuingDistributionPoint(point) => {
                    let is_whole = point.only_some_reasons.is_none() && !point.only_contains_attribute_certs;
                    scope.users &= is_whole && !point.only_contains_ca_certs;
                    scope.cas &= is_whole && !point.only_contains_user_certs;
                }
                _ if extension.critical => return Self { users: false, cas: false },
                _ => {}
            }
        }
        scope
    }

    fn covers(self, certificate: &Certificate) -> bool {
        if certificate.is_ca { self.cas } else { self.users }
    }
}

impl Crl {
    /// Reads the lists of a PEM file, or the one of a DER file.
    pub(crate) fn parse_file(content: &[u8]) -> Result<Vec<Self>, String> {
        match &pem::blocks(content, |label| label == "X509 CRL")?[..] {
            [] => Ok(vec![Self::parse(content)?]),
            blocks => blocks.iter().map(|block| Self::parse(&block.der)).collect(),
        }
    }

    pub(crate) fn parse(der: &[u8]) -> Result<Self, String> {
        const DAMAGED: &str = "not a revocation list, or a damaged one";
        let (_, list) = CertificateRevocationList::from_der(der).map_err(|_| DAMAGED)?;
        Ok(Self {
            issuer: Name::new(list.issuer()),
            this_update: system_time(list.last_update()),
            next_update: list.next_update().map(system_time),
            serials: list.iter_revoked_certificates().map(|entry| entry.serial().to_bytes_be()).collect(),
            scope: Scope::of(&list),
            signed: list.tbs_cert_list.as_ref().to_vec(),
            signature: list.signature_value.data.to_vec(),
            signature_algorithm: field(der, 1).map_err(|_| DAMAGED)?.to_vec(),
            signer: OnceLock::new(),
        })
    }

    pub(crate) fn serials(&self) -> &HashSet<Vec<u8>> {
        &self.serials
    }

    /// Whether it is in force at all times from `from` to `to`.
    pub(crate) fn spans(&self, from: SystemTime, to: SystemTime) -> bool {
        self.this_update <= from && self.next_update.is_none_or(|end| end >= to)
    }

    pub(crate) fn names(&self, ca: &Certificate) -> bool {
        self.issuer == ca.subject
    }

    fn is_signed_by(&self, ca: &Certificate) -> bool {
        if self.signer.get() == Some(&ca.key.der) {
            return true;
        }
        let valid = ca.key.verifies_list(&self.signature_algorithm, &self.signed, &self.signature);
        if valid {
            self.signer.get_or_init(|| ca.key.der.clone());
        }
        valid
    }
}

/// `lists` are those that name `ca` as their issuer. If there are any, one must be its own, whole and current.
pub(crate) fn check(
    lists: &[&Crl],
    certificate: &Certificate,
    ca: &Certificate,
    now: SystemTime,
) -> Result<(), ChainError> {
    let issuer = ca.subject.dn.clone();
    let signed: Vec<_> = lists.iter().filter(|list| ca.usage.sign_lists && list.is_signed_by(ca)).collect();
    if signed.iter().any(|list| list.serials.contains(&certificate.serial)) {
        return Err(ChainError::Revoked { subject: certificate.subject.dn.clone(), issuer });
    }
    let whole = signed.iter().filter(|list| list.scope.covers(certificate));
    let newest = whole.max_by_key(|list| (list.this_update <= now, list.this_update));
    match newest.map(|list| (list.this_update, list.next_update)) {
        None if lists.is_empty() => Ok(()),
        None if signed.is_empty() => Err(ChainError::CrlSignature { issuer }),
        None => Err(ChainError::CrlPartial { issuer }),
        Some((from, _)) if from > now => Err(ChainError::CrlNotYetValid { issuer, from }),
        Some((_, Some(at))) if at < now => Err(ChainError::CrlExpired { issuer, at }),
        Some(_) => Ok(()),
    }
}
