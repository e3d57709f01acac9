//! The names, lifetimes and extensions of the certificates that the CA makes.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rcgen::{BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, KeyPair, KeyUsagePurpose};

use crate::CaError;
use crate::certificate::{ORGANIZATION, asn1_time};
use crate::proxy::CLOCK_SKEW;

pub(super) const YEAR: Duration = Duration::from_hours(365 * 24);
const CA_YEARS: u32 = 30;
/// The CA and its revocation list start in the year 2000, so a clock that is ahead cannot postpone them.
const CA_START: Duration = Duration::from_secs(946_684_800);
/// A certificate is replaced when it is asked for in its last year.
pub(super) const CERTIFICATE_YEARS: u32 = 5;
pub(super) const CA_NAME: &str = "Blobferry CA";

/// The key and the certificate of a new CA, in PEM.
pub(super) fn new_ca() -> Result<String, CaError> {
    let mut random = [0; 8];
    aws_lc_rs::rand::fill(&mut random).map_err(CaError::issue)?;
    let key = KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).map_err(CaError::issue)?;
    self_signed(&key, &hex::encode(random), ca_validity())
}

/// The key and its CA certificate, in PEM.
pub(super) fn self_signed(key: &KeyPair, unit: &str, validity: [SystemTime; 2]) -> Result<String, CaError> {
    let mut params = params(unit, CA_NAME, CA_YEARS, &[])?;
    [params.not_before, params.not_after] = validity.map(|time| asn1_time(time).to_datetime());
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(key.serialize_pem() + &params.self_signed(key).map_err(CaError::issue)?.pem())
}

pub(super) fn ca_validity() -> [SystemTime; 2] {
    let now = SystemTime::now();
    [(UNIX_EPOCH + CA_START).min(now - CLOCK_SKEW), now + YEAR * CA_YEARS]
}

pub(super) fn params(
    unit: &str,
    common_name: &str,
    years: u32,
    hosts: &[String],
) -> Result<CertificateParams, CaError> {
    let mut params = CertificateParams::new(hosts).map_err(CaError::issue)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, ORGANIZATION);
    params.distinguished_name.push(DnType::OrganizationalUnitName, unit);
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.is_ca = IsCa::ExplicitNoCa;
    params.use_authority_key_identifier_extension = true;
    // rcgen would derive it from the key, which may be certified again after a revocation.
    let mut serial = [1; 16];
    aws_lc_rs::rand::fill(&mut serial[1..]).map_err(CaError::issue)?;
    params.serial_number = Some(serial.to_vec().into());
    let now = SystemTime::now();
    params.not_before = asn1_time(now - CLOCK_SKEW).to_datetime();
    params.not_after = asn1_time(now + YEAR * years).to_datetime();
    Ok(params)
}
