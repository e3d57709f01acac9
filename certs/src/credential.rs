//! A private key with its certificate chain, and where to find one.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fmt, fs, io};

use gsi_rustls::crypto::{Credentials, Identity};
use rustls_pki_types::{CertificateDer, PrivateKeyDer};

use crate::certificate::{self, Certificate};
use crate::files::{self, path_from_env};
use crate::private_key::{self, no_passphrase};
use crate::{Dn, LoadError, pem};

/// A user, host or proxy certificate with its key and chain. Cheap to clone.
#[derive(Clone)]
pub struct Credential {
    /// Never empty; the key belongs to the first.
    pub(crate) chain: Arc<[Arc<Certificate>]>,
    pub(crate) tls: Arc<Credentials>,
    pub(crate) key: Arc<PrivateKeyDer<'static>>,
}

impl Credential {
    /// Reads PEM files. For a proxy, both paths are the same. A key that anyone can read is refused.
    pub fn load(cert: &Path, key: &Path) -> Result<Self, LoadError> {
        Self::load_with(cert, key, |_| no_passphrase())
    }

    /// Like [`load`](Self::load). If the key is encrypted, `passphrase` is called with its path.
    pub fn load_with(
        cert: &Path,
        key: &Path,
        passphrase: impl FnOnce(&Path) -> io::Result<Vec<u8>>,
    ) -> Result<Self, LoadError> {
        let chain =
            parse_chain(&files::read(cert)?).map_err(|why| LoadError::invalid(cert.display(), why))?;
        let key_der = private_key::parse(&files::read(key)?, || passphrase(key))
            .map_err(|why| LoadError::invalid(key.display(), why))?;
        if fs::metadata(key).is_ok_and(|file| file.mode() & 0o006 != 0) {
            return Err(LoadError::KeyExposed { path: key.into() });
        }
        Self::new(chain, key_der).map_err(|why| LoadError::invalid(key.display(), why))
    }

    /// Reads a certificate, its key and its chain from one PEM text, as a proxy file holds them.
    pub fn from_pem(pem: &[u8]) -> Result<Self, LoadError> {
        (parse_chain(pem).and_then(|chain| Self::new(chain, private_key::parse(pem, no_passphrase)?)))
            .map_err(|why| LoadError::invalid("PEM credential", why))
    }

    /// Loads the first of: `X509_USER_PROXY`, `X509_USER_CERT` with `X509_USER_KEY`, the user's own
    /// `/tmp/x509up_uUID`, `~/.globus/usercert.pem`, and for root the host certificate.
    pub fn discover() -> Result<Self, LoadError> {
        Self::discover_with(|_| no_passphrase())
    }

    /// Like [`discover`](Self::discover). If the key is encrypted, `passphrase` is called with its path.
    pub fn discover_with(passphrase: impl FnOnce(&Path) -> io::Result<Vec<u8>>) -> Result<Self, LoadError> {
        let (cert, key) = named_files().or_else(usual_files).ok_or(LoadError::NoCredential)?;
        Self::load_with(&cert, &key, passphrase)
    }

    /// Fails unless clients would take this for the certificate of `host`, a name or an address.
    pub fn check_host(&self, host: &str) -> Result<(), crate::GsiError> {
        crate::host_name::check_host(&self.chain[0], host)
    }

    /// The subject of the user or host certificate, without the names that proxies add.
    pub fn identity(&self) -> &Dn {
        match self.chain.iter().find(|certificate| certificate.proxy.is_none()) {
            Some(end_entity) => &end_entity.subject.dn,
            None => &self.chain[self.chain.len() - 1].issuer.dn,
        }
    }

    /// When the first certificate of the chain expires.
    pub fn expires(&self) -> SystemTime {
        self.chain.iter().map(|each| each.not_after).fold(self.chain[0].not_after, SystemTime::min)
    }

    /// The certificate, the unencrypted key and the chain, as in a proxy file.
    pub fn to_pem(&self) -> Vec<u8> {
        let label = match &*self.key {
            PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
            PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
            _ => "PRIVATE KEY",
        };
        let mut blocks: Vec<_> =
            self.chain.iter().map(|certificate| pem::encode("CERTIFICATE", &certificate.der)).collect();
        blocks.insert(1, pem::encode(label, self.key.secret_der()));
        blocks.concat().into_bytes()
    }

    pub(crate) fn new(chain: Vec<Arc<Certificate>>, key: PrivateKeyDer<'static>) -> Result<Self, String> {
        let own = chain.first().ok_or("no PEM certificate found")?;
        own.check_key_strength().map_err(|error| error.to_string())?;
        let signer = (gsi_rustls_provider::DEFAULT_KEY_PROVIDER.load_private_key(key.clone_key()))
            .map_err(|error| format!("the private key is damaged or of an unsupported kind ({error})"))?;
        if signer.public_key().is_none_or(|public| public.as_ref() != own.key.der) {
            return Err(format!("the private key does not belong to certificate {}", own.subject.dn));
        }
        let identity = Identity::from_cert_chain(chain.iter().map(|each| each.der.clone()).collect())
            .map_err(|error| error.to_string())?;
        // The checked constructor parses with webpki, which refuses proxies.
        let tls = Credentials::new_unchecked(identity.into(), signer).into();
        Ok(Self { chain: chain.into(), tls, key: key.into() })
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Credential").field(&self.chain[0].subject.dn).finish()
    }
}

fn parse_chain(text: &[u8]) -> Result<Vec<Arc<Certificate>>, String> {
    let ders: Vec<_> = pem::certificates(text)?.into_iter().map(CertificateDer::from).collect();
    certificate::parse_chain(&ders).map_err(|error| error.to_string())
}

fn named_files() -> Option<(PathBuf, PathBuf)> {
    if let Some(proxy) = path_from_env("X509_USER_PROXY") {
        return Some((proxy.clone(), proxy));
    }
    let cert = path_from_env("X509_USER_CERT")?;
    let key = path_from_env("X509_USER_KEY").unwrap_or_else(|| cert.clone());
    Some((cert, key))
}

fn usual_files() -> Option<(PathBuf, PathBuf)> {
    let user = rustix::process::getuid();
    let proxy = PathBuf::from(format!("/tmp/x509up_u{}", user.as_raw()));
    // Anyone can make a file in /tmp.
    if fs::symlink_metadata(&proxy).is_ok_and(|file| file.uid() == user.as_raw()) {
        return Some((proxy.clone(), proxy));
    }
    let pair = |dir: &Path, owner: &str| {
        let cert = dir.join(format!("{owner}cert.pem"));
        cert.exists().then(|| (cert, dir.join(format!("{owner}key.pem"))))
    };
    (std::env::home_dir().and_then(|home| pair(&home.join(".globus"), "user")))
        .or_else(|| pair(Path::new("/etc/grid-security"), "host").filter(|_| user.is_root()))
}
