//! User certificates whose key never leaves the client.

use std::fmt;

use rcgen::{CertificateParams, DistinguishedName, KeyPair, SubjectPublicKeyInfo};
use x509_parser::prelude::{FromDer, X509CertificationRequest};

use super::LocalCa;
use super::folder::lock;
use crate::certificate::Certificate;
use crate::{CaError, Dn};

/// A new key that waits for its certificate.
pub struct PendingCertificate {
    key: KeyPair,
    request: Vec<u8>,
}

/// The answer to a request.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct IssuedCertificate {
    /// The certificate.
    pub pem: String,
    /// Its subject, for the grid-mapfile.
    pub subject: Dn,
    /// Its serial number, in hexadecimal.
    pub serial: String,
}

impl PendingCertificate {
    /// Makes an RSA key, which blocks for about 100 ms.
    pub fn new() -> Result<Self, CaError> {
        let key = KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).map_err(CaError::issue)?;
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        let request = params.serialize_request(&key).map_err(CaError::issue)?.der().to_vec();
        Ok(Self { key, request })
    }

    /// The PKCS#10 request, in DER.
    pub fn request(&self) -> &[u8] {
        &self.request
    }

    /// The private key.
    pub fn key_pem(&self) -> String {
        self.key.serialize_pem()
    }
}

impl fmt::Debug for PendingCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingCertificate").finish_non_exhaustive()
    }
}

impl LocalCa {
    /// Certifies the key of a DER PKCS#10 request as that user's. All else in the request is ignored.
    pub fn sign_request(&self, common_name: &str, request: &[u8]) -> Result<IssuedCertificate, CaError> {
        let bad = |why: &dyn fmt::Display| CaError::Issue(format!("bad request ({why})"));
        let params = self.user_params(common_name)?;
        let (_, request) = X509CertificationRequest::from_der(request).map_err(|error| bad(&error))?;
        request.verify_signature().map_err(|error| bad(&error))?;
        let key = SubjectPublicKeyInfo::from_der(request.certification_request_info.subject_pki.raw)
            .map_err(|error| bad(&error))?;
        let signed = params.signed_by(&key, &self.issuer).map_err(CaError::issue)?;
        let certificate = Certificate::parse(signed.der()).map_err(CaError::issue)?;
        certificate.check_key_strength().map_err(CaError::issue)?;
        let _lock = lock(&self.dir)?;
        self.record(common_name, &certificate)?;
        Ok(IssuedCertificate {
            pem: signed.pem(),
            serial: hex::encode(&certificate.serial),
            subject: certificate.subject.dn,
        })
    }
}
