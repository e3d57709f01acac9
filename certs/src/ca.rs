//! A private CA for servers that have no site PKI.
//!
//! Its folder holds `ca.pem` (key and certificate in one file, so that both appear at once),
//! `certificates/` (the hashed trust folder), `host/{cert,key}.pem` and `users/NAME/{cert,key}.pem`,
//! beside the records of [`revocation`].

mod cluster;
mod requests;
mod revocation;
mod trust_dir;

use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fmt, io};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose,
};

pub use self::cluster::ClusterCas;
pub use self::requests::{IssuedCertificate, PendingCertificate};
use crate::certificate::{Certificate, asn1_time};
use crate::proxy::CLOCK_SKEW;
use crate::{CaError, Credential, Dn, LoadError, files, names};

const YEAR: Duration = Duration::from_hours(365 * 24);
const CA_YEARS: u32 = 30;
/// The CA and its revocation list start in the year 2000, so a clock that is ahead cannot postpone them.
const CA_START: Duration = Duration::from_secs(946_684_800);
const CA_FILE: &str = "ca.pem";
/// A certificate is replaced when it is asked for in its last year.
const CERTIFICATE_YEARS: u32 = 5;
const ORGANIZATION: &str = "Blobferry";
const CA_NAME: &str = "Blobferry CA";
const LOOPBACK_NAMES: [&str; 3] = ["localhost", "127.0.0.1", "::1"];
const FILE_NAME_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// A CA kept in one folder. Its methods block, and making an RSA key takes about 100 ms.
pub struct LocalCa {
    dir: PathBuf,
    certificate: Arc<Certificate>,
    issuer: Issuer<'static, KeyPair>,
    /// The random OU that tells this CA's names from those of every other.
    unit: String,
}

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
        Self::open_or(dir, new_ca)
    }

    /// `first_content` gives the key and the certificate, if the folder has none.
    fn open_or(dir: &Path, first_content: impl FnOnce() -> Result<String, CaError>) -> Result<Self, CaError> {
        make_dir(dir, 0o755)?;
        let _lock = lock(dir)?;
        let path = dir.join(CA_FILE);
        if !exists(&path)? {
            write(&path, &first_content()?, 0o600)?;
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

    fn read(dir: &Path) -> Result<Self, CaError> {
        let path = dir.join(CA_FILE);
        let certificate = Arc::clone(&Credential::load(&path, &path)?.chain[0]);
        let invalid = |why: &dyn fmt::Display| LoadError::invalid(path.display(), why);
        let issuer = KeyPair::from_pem(&String::from_utf8_lossy(&files::read(&path)?))
            .and_then(|key| Issuer::from_ca_cert_der(&certificate.der, key))
            .map_err(|error| invalid(&error))?;
        let unit = unit_of(&certificate).ok_or_else(|| invalid(&"this CA was not made by Blobferry"))?.into();
        Ok(Self { dir: dir.into(), certificate, issuer, unit })
    }

    /// The hashed folder that trusts this CA, as `X509_CERT_DIR` expects it.
    pub fn trust_dir(&self) -> PathBuf {
        self.dir.join("certificates")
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
        let has_names = |old: &Certificate| hosts.iter().all(|host| names::check_host(old, host).is_ok());
        self.issue(&self.dir.join("host"), params, &rcgen::PKCS_ECDSA_P256_SHA256, has_names, |_| Ok(()))
    }

    /// The credential of the user with this common name, kept until it nears its expiry or is revoked.
    pub fn user(&self, common_name: &str) -> Result<CredentialFiles, CaError> {
        self.user_if(common_name, |old| !self.is_revoked(old))
    }

    /// Like [`user`](Self::user), but always with a new key and certificate.
    #[doc(hidden)]
    pub fn renew_user(&self, common_name: &str) -> Result<CredentialFiles, CaError> {
        self.user_if(common_name, |_| false)
    }

    fn user_if(
        &self,
        common_name: &str,
        still_fits: impl Fn(&Certificate) -> bool,
    ) -> Result<CredentialFiles, CaError> {
        let (params, dir) =
            (self.user_params(common_name)?, self.dir.join("users").join(file_name(common_name)));
        // RSA, because the Globus server takes no delegation from an EC key.
        self.issue(&dir, params, &rcgen::PKCS_RSA_SHA256, still_fits, |new| self.record(common_name, new))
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

    fn issue(
        &self,
        dir: &Path,
        params: CertificateParams,
        algorithm: &'static rcgen::SignatureAlgorithm,
        still_fits: impl Fn(&Certificate) -> bool,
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
                && still_fits(&old.chain[0])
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

impl fmt::Debug for LocalCa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalCa").field("dir", &self.dir).finish_non_exhaustive()
    }
}

/// The OU of a first-run CA, or of a certificate that one has issued.
pub(crate) fn unit_of(certificate: &Certificate) -> Option<&str> {
    let rest = certificate.subject.dn.as_str().strip_prefix("/O=")?.strip_prefix(ORGANIZATION)?;
    Some(rest.strip_prefix("/OU=")?.split_once('/')?.0)
}

/// The content of a new [`CA_FILE`].
fn new_ca() -> Result<String, CaError> {
    let mut random = [0; 8];
    aws_lc_rs::rand::fill(&mut random).map_err(CaError::issue)?;
    let key = KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).map_err(CaError::issue)?;
    self_signed(&key, &hex::encode(random), ca_validity())
}

/// The key and its CA certificate, in PEM.
fn self_signed(key: &KeyPair, unit: &str, validity: [SystemTime; 2]) -> Result<String, CaError> {
    let mut params = params(unit, CA_NAME, CA_YEARS, &[])?;
    [params.not_before, params.not_after] = validity.map(|time| asn1_time(time).to_datetime());
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(key.serialize_pem() + &params.self_signed(key).map_err(CaError::issue)?.pem())
}

fn ca_validity() -> [SystemTime; 2] {
    let now = SystemTime::now();
    [(UNIX_EPOCH + CA_START).min(now - CLOCK_SKEW), now + YEAR * CA_YEARS]
}

fn params(unit: &str, common_name: &str, years: u32, hosts: &[String]) -> Result<CertificateParams, CaError> {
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

fn file_name(common_name: &str) -> String {
    utf8_percent_encode(common_name, FILE_NAME_ESCAPES).to_string()
}

fn cannot_write(path: &Path) -> impl FnOnce(io::Error) -> CaError {
    |cause| CaError::Write { path: path.into(), cause }
}

/// Keeps other processes from issuing until the file is dropped.
fn lock(dir: &Path) -> Result<File, CaError> {
    File::open(dir).and_then(|file| file.lock().map(|()| file)).map_err(cannot_write(dir))
}

fn make_dir(dir: &Path, mode: u32) -> Result<(), CaError> {
    let missing: Vec<_> =
        dir.ancestors().take_while(|dir| !dir.as_os_str().is_empty() && !dir.exists()).collect();
    DirBuilder::new().recursive(true).mode(mode).create(dir).map_err(cannot_write(dir))?;
    missing.into_iter().try_for_each(files::sync_parent).map_err(cannot_write(dir))
}

fn write(path: &Path, text: &str, mode: u32) -> Result<(), CaError> {
    files::write_atomically(path, text.as_bytes(), mode).map_err(cannot_write(path))
}

/// Leaves a file that is right alone, so that a server starts on a full disk too.
fn write_if_changed(path: &Path, text: &str) -> Result<(), CaError> {
    if std::fs::read(path).is_ok_and(|old| old == text.as_bytes()) {
        Ok(())
    } else {
        write(path, text, 0o644)
    }
}

fn exists(path: &Path) -> Result<bool, LoadError> {
    path.try_exists().map_err(|cause| LoadError::Read { path: path.into(), cause })
}
