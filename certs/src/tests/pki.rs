//! Makes certificates, sound and unsound.

use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PublicKeyData};
use rustls_pki_types::PrivatePkcs8KeyDer;

use crate::certificate::Certificate;
use crate::proxy::{self, Template};
use crate::proxy_info::{self, ProxyInfo};
use crate::{Credential, TrustStore};

pub(super) const HOUR: Duration = Duration::from_hours(1);
pub(super) const JANE: &str = "/O=Grid/CN=Jane Doe 42";

pub(super) struct Ca {
    pub(super) issuer: Issuer<'static, KeyPair>,
    pub(super) credential: Credential,
}

impl Ca {
    pub(super) fn root() -> Self {
        Self::root_with(|_| {})
    }

    pub(super) fn root_with(change: impl FnOnce(&mut CertificateParams)) -> Self {
        let (params, key) = (ca_params("Root", change), new_key());
        let credential = credential(params.self_signed(&key).unwrap().der(), &key, None);
        Self { issuer: Issuer::new(params, key), credential }
    }

    pub(super) fn subordinate(&self, name: &str, change: impl FnOnce(&mut CertificateParams)) -> Self {
        let (params, key) = (ca_params(name, change), new_key());
        let certificate = params.signed_by(&key, &self.issuer).unwrap();
        Self {
            credential: credential(certificate.der(), &key, Some(&self.credential)),
            issuer: Issuer::new(params, key),
        }
    }

    pub(super) fn issue(&self, name: &str, change: impl FnOnce(&mut CertificateParams)) -> Credential {
        let key = new_key();
        credential(
            params(name, change).signed_by(&key, &self.issuer).unwrap().der(),
            &key,
            Some(&self.credential),
        )
    }

    pub(super) fn jane(&self) -> Credential {
        self.issue("Jane Doe 42", |_| {})
    }

    pub(super) fn host(&self, name: &str, alt_names: &[&str]) -> Credential {
        let alt_names: Vec<_> = alt_names.iter().map(|name| name.to_string()).collect();
        self.issue(name, |host| {
            host.subject_alt_names = CertificateParams::new(alt_names).unwrap().subject_alt_names
        })
    }

    pub(super) fn trust(&self) -> TrustStore {
        trusting(&[self])
    }
}

pub(super) fn trusting(cas: &[&Ca]) -> TrustStore {
    TrustStore {
        cas: cas.iter().map(|ca| ca.credential.chain[0].clone()).collect(),
        folder: Default::default(),
        pinned: None,
    }
}

pub(super) fn proxy_info(policy: &str, max_proxies_below: Option<u32>) -> (&'static str, Vec<u8>) {
    (
        proxy_info::EXTENSION,
        ProxyInfo { critical: true, max_proxies_below, policy: policy.into(), has_rules: false }.to_der(),
    )
}

pub(super) fn proxy_template<'a>(signer: &Credential, key: &'a [u8]) -> Template<'a> {
    Template {
        serial: 7,
        subject: proxy::extend_name(&signer.chain[0].subject.der, "7"),
        key,
        validity: [SystemTime::now() - HOUR, SystemTime::now() + HOUR],
        critical_extensions: vec![proxy_info(proxy_info::INHERIT_ALL, None)],
    }
}

pub(super) fn proxy_with(signer: &Credential, change: impl FnOnce(&mut Template<'_>)) -> Credential {
    let key = new_key();
    let public = key.subject_public_key_info();
    let mut template = proxy_template(signer, &public);
    change(&mut template);
    credential(&template.sign(signer).unwrap(), &key, Some(signer))
}

pub(super) fn proxy_of(signer: &Credential) -> Credential {
    proxy_with(signer, |_| {})
}

pub(super) fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

pub(super) fn name(parts: &[(DnType, &str)]) -> rcgen::DistinguishedName {
    let mut name = rcgen::DistinguishedName::new();
    parts.iter().for_each(|(kind, value)| name.push(kind.clone(), *value));
    name
}

fn params(common_name: &str, change: impl FnOnce(&mut CertificateParams)) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name =
        name(&[(DnType::OrganizationName, "Grid"), (DnType::CommonName, common_name)]);
    change(&mut params);
    params
}

fn ca_params(name: &str, change: impl FnOnce(&mut CertificateParams)) -> CertificateParams {
    params(name, |params| {
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        change(params);
    })
}

fn credential(der: &[u8], key: &KeyPair, signer: Option<&Credential>) -> Credential {
    let mut chain = vec![Certificate::parse(der).unwrap().into()];
    chain.extend(signer.iter().flat_map(|signer| signer.chain.iter().cloned()));
    Credential::new(chain, PrivatePkcs8KeyDer::from(key.serialize_der()).into()).unwrap()
}
