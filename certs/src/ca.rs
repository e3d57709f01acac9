//! A private CA for servers that have no site PKI.
//!
//! Its folder holds `ca.pem` (key and certificate in one file, so that both appear at once),
//! `certificates/` (the hashed trust folder), `host/{cert,key}.pem` and `users/NAME/{cert,key}.pem`,
//! beside the records of [`revocation`].

mod cluster;
mod folder;
mod issue;
mod params;
mod requests;
mod revocation;
mod trust_dir;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::{CertificateParams, ExtendedKeyUsagePurpose, Issuer, KeyPair, KeyUsagePurpose};

pub use self::cluster::ClusterCas;
pub use self::issue::CredentialFiles;
use self::params::{CA_NAME, CERTIFICATE_YEARS, params};
pub use self::requests::{IssuedCertificate, PendingCertificate};
use crate::certificate::{Certificate, local_ca_unit};
use crate::{CaError, Credential, LoadError, files};

const CA_FILE: &str = "ca.pem";

/// A CA kept in one folder. Its methods block, and making an RSA key takes about 100 ms.
pub struct LocalCa {
    dir: PathBuf,
    certificate: Arc<Certificate>,
    issuer: Issuer<'static, KeyPair>,
    /// The random OU that tells this CA's names from those of every other.
    unit: String,
}

impl LocalCa {
    fn read(dir: &Path) -> Result<Self, CaError> {
        let path = dir.join(CA_FILE);
        let certificate = Arc::clone(&Credential::load(&path, &path)?.chain[0]);
        let invalid = |why: &dyn fmt::Display| LoadError::invalid(path.display(), why);
        let issuer = KeyPair::from_pem(&String::from_utf8_lossy(&files::read(&path)?))
            .and_then(|key| Issuer::from_ca_cert_der(&certificate.der, key))
            .map_err(|error| invalid(&error))?;
        let unit =
            local_ca_unit(&certificate).ok_or_else(|| invalid(&"this CA was not made by Blobferry"))?.into();
        Ok(Self { dir: dir.into(), certificate, issuer, unit })
    }

    /// The hashed folder that trusts this CA, as `X509_CERT_DIR` expects it.
    pub fn trust_dir(&self) -> PathBuf {
        self.dir.join("certificates")
    }

    fn user_params(&self, common_name: &str) -> Result<CertificateParams, CaError> {
        let invalid = |reason| Err(CaError::InvalidName { name: common_name.into(), reason });
        if !(1..=64).contains(&common_name.len()) {
            return invalid("a user name has 1 to 64 bytes");
        }
        if common_name.contains(|c: char| c == '/' || c == '\\' || c.is_control()) {
            return invalid("a user name holds no slash, backslash or control character");
        }
        let words = common_name.split_whitespace().collect::<Vec<_>>().join(" ");
        if ["localhost", CA_NAME].iter().any(|taken| taken.eq_ignore_ascii_case(&words)) {
            return invalid("it would pass for the server or the CA");
        }
        let mut params = params(&self.unit, common_name, CERTIFICATE_YEARS, &[])?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature, KeyUsagePurpose::KeyEncipherment];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        Ok(params)
    }
}

impl fmt::Debug for LocalCa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalCa").field("dir", &self.dir).finish_non_exhaustive()
    }
}
