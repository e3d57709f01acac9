//! Opening or creating the CA, and issuing host and user credentials into its folder.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rcgen::{CertificateParams, ExtendedKeyUsagePurpose, KeyPair, KeyUsagePurpose};

use super::folder::{exists, file_name, lock, make_dir, write};
use super::params::{CERTIFICATE_YEARS, YEAR, ca_validity, new_ca, params, self_signed};
use super::{CA_FILE, LocalCa, trust_dir};
use crate::certificate::Certificate;
use crate::{CaError, Credential, Dn, host_name};

const LOOPBACK_NAMES: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// Where an issued credential lies.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CredentialFiles {
    /// The PEM certificate.
    pub cert: PathBuf,
    /// The PEM private key, readable only by its owner.
    pub key: PathBuf,
    /// The certificate's subject, for the grid-mapfile.
    pub subject: Dn,
    /// Its serial number, in hexadecimal.
    pub serial: String,
}

impl LocalCa {
    /// Opens the CA in `dir`, or makes one, and completes whatever a crash left unwritten.
    ///
    /// A CA that is not valid now, or ends within five years, certifies its own key again for a longer
    /// time. All that it has issued stays valid.
    pub fn open_or_create(dir: &Path) -> Result<Self, CaError> {
        Self::open_or_init(dir, new_ca)
    }

    /// `initial_pem` gives the key and the certificate, if the folder has none.
    pub(super) fn open_or_init(
        dir: &Path,
        initial_pem: impl FnOnce() -> Result<String, CaError>,
    ) -> Result<Self, CaError> {
        make_dir(dir, 0o755)?;
        let _lock = lock(dir)?;
        let path = dir.join(CA_FILE);
        if !exists(&path)? {
            write(&path, &initial_pem()?, 0o600)?;
        }
        let (mut ca, now) = (Self::read(dir)?, SystemTime::now());
        let (start, end) = (ca.certificate.not_before, ca.certificate.not_after);
        if start > now || end < now + YEAR * CERTIFICATE_YEARS {
            let [new_start, new_end] = ca_validity();
            let validity = [start.min(new_start), end.max(new_end)];
            write(&path, &self_signed(ca.issuer.key(), &ca.unit, validity)?, 0o600)?;
            ca = Self::read(dir)?;
        }
        trust_dir::add(&ca.trust_dir(), &ca.certificate, None)?;
        ca.write_crl()?;
        Ok(ca)
    }

    /// The host credential for the loopback names and `extra_names` (host names or addresses).
    ///
    /// The files are kept until a name is missing, they near their expiry, or the clock is set back to
    /// before their start.
    pub fn host(&self, extra_names: &[String]) -> Result<CredentialFiles, CaError> {
        let mut hosts = LOOPBACK_NAMES.map(String::from).to_vec();
        for name in extra_names {
            let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:*".contains(&byte);
            if name.is_empty() || !name.bytes().all(allowed) {
                return Err(CaError::InvalidName { name: name.clone(), reason: "it is not a host name" });
            }
            if !hosts.contains(name) {
                hosts.push(name.clone());
            }
        }
        let mut params = params(&self.unit, "host/localhost", CERTIFICATE_YEARS, &hosts)?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let has_names = |old: &Certificate| hosts.iter().all(|host| host_name::check_host(old, host).is_ok());
        self.issue(&self.dir.join("host"), params, &rcgen::PKCS_ECDSA_P256_SHA256, has_names, |_| Ok(()))
    }

    /// The credential of the user with this common name, kept until it nears its expiry or is revoked.
    pub fn user(&self, common_name: &str) -> Result<CredentialFiles, CaError> {
        self.issue_user(common_name, |old| !self.is_revoked(old))
    }

    /// Like [`user`](Self::user), but always with a new key and certificate.
    #[doc(hidden)]
    pub fn renew_user(&self, common_name: &str) -> Result<CredentialFiles, CaError> {
        self.issue_user(common_name, |_| false)
    }

    fn issue_user(
        &self,
        common_name: &str,
        may_reuse: impl Fn(&Certificate) -> bool,
    ) -> Result<CredentialFiles, CaError> {
        let (params, dir) =
            (self.user_params(common_name)?, self.dir.join("users").join(file_name(common_name)));
        // RSA, because the Globus server takes no delegation from an EC key.
        self.issue(&dir, params, &rcgen::PKCS_RSA_SHA256, may_reuse, |new| self.record(common_name, new))
    }

    /// Reuses the credential in `dir` if it is valid for another year and `may_reuse` agrees; else issues one.
    fn issue(
        &self,
        dir: &Path,
        params: CertificateParams,
        algorithm: &'static rcgen::SignatureAlgorithm,
        may_reuse: impl Fn(&Certificate) -> bool,
        record: impl Fn(&Certificate) -> Result<(), CaError>,
    ) -> Result<CredentialFiles, CaError> {
        let _lock = lock(&self.dir)?;
        let (cert, key) = (dir.join("cert.pem"), dir.join("key.pem"));
        // A crash between the two writes leaves a pair that does not load, and is replaced here.
        let usable = Credential::load(&cert, &key).ok().filter(|old| {
            [Duration::ZERO, YEAR]
                .iter()
                .all(|ahead| old.chain[0].check_validity(SystemTime::now() + *ahead).is_ok())
                && old.chain[0].check_signed_by(&self.certificate).is_ok()
                && may_reuse(&old.chain[0])
        });
        let credential = match usable {
            Some(credential) => record(&credential.chain[0]).map(|()| credential)?,
            None => {
                let key_pair = KeyPair::generate_for(algorithm).map_err(CaError::issue)?;
                let certificate = params.signed_by(&key_pair, &self.issuer).map_err(CaError::issue)?;
                record(&Certificate::parse(certificate.der()).map_err(CaError::issue)?)?;
                make_dir(dir, 0o700)?;
                write(&key, &key_pair.serialize_pem(), 0o600)?;
                write(&cert, &certificate.pem(), 0o644)?;
                Credential::load(&cert, &key)?
            }
        };
        let serial = hex::encode(&credential.chain[0].serial);
        Ok(CredentialFiles { cert, key, subject: credential.identity().clone(), serial })
    }
}
