//! The first-run CAs of the servers over one catalog.
//!
//! The first server's CA is the cluster's: a server that has none takes it for its own, key and all.
//! A server that has another keeps it, since its clients trust no other. Each trusts them all.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::folder::{exists, lock};
use super::params::new_ca;
use super::trust_dir::{self, CERTIFICATE, CRL};
use super::{CA_FILE, LocalCa};
use crate::certificate::Certificate;
use crate::crl::Crl;
use crate::{CaError, LoadError, files, pem};

const HEADER: &str = "blobferry cluster CAs 1\n";
const KEY: &str = "PRIVATE KEY";

/// What the servers of a cluster share. It holds a private key.
pub struct ClusterCas {
    /// In PKCS#8. It is that of the first member.
    key: Vec<u8>,
    members: Vec<Member>,
}

struct Member {
    certificate: Arc<Certificate>,
    /// Its revocation list, in DER.
    list: Option<Vec<u8>>,
}

impl ClusterCas {
    /// For a cluster that has no CA: the one in `dir`, or else a new one. Nothing is written, since
    /// another server may be quicker. It blocks.
    pub fn propose(dir: &Path) -> Result<Self, CaError> {
        let path = dir.join(CA_FILE);
        if !exists(&path)? {
            return Self::from_pem(new_ca()?.as_bytes()).map_err(CaError::Issue);
        }
        LocalCa::read(dir)?;
        Ok(Self::from_pem(&files::read(&path)?).map_err(|why| LoadError::invalid(path.display(), why))?)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) gave.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, LoadError> {
        let text = bytes.strip_prefix(HEADER.as_bytes()).ok_or("its format needs a newer Blobferry".into());
        text.and_then(Self::from_pem).map_err(|why| LoadError::invalid("the cluster's first-run CA", why))
    }

    fn from_pem(text: &[u8]) -> Result<Self, String> {
        let (mut key, mut members) = (None, Vec::<Member>::new());
        for block in pem::blocks(text, |_| true)? {
            match (&*block.label, members.last_mut()) {
                (KEY, None) => key = Some(block.der),
                (CRL, Some(member)) => member.list = Some(block.der),
                _ => {
                    let certificate = Certificate::parse(&block.der).map_err(|error| error.to_string())?;
                    members.push(Member { certificate: certificate.into(), list: None });
                }
            }
        }
        let key = key.filter(|_| !members.is_empty()).ok_or("a key and a certificate are needed")?;
        Ok(Self { key, members })
    }

    /// A line with the version, the key, and each CA's certificate and list, in PEM.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut text = HEADER.to_owned() + &pem::encode(KEY, &self.key);
        for member in &self.members {
            text += &pem::encode(CERTIFICATE, &member.certificate.der);
            text.extend(member.list.iter().map(|list| pem::encode(CRL, list)));
        }
        text.into_bytes()
    }

    /// Opens the CA in `dir`, which becomes the cluster's if there is none. Then has it trust the
    /// others, and adds its certificate and its revocations to `self`. It blocks.
    pub fn join(&mut self, dir: &Path) -> Result<LocalCa, CaError> {
        let first = &self.members[0].certificate;
        let ca = LocalCa::open_or_init(dir, || {
            Ok(pem::encode(KEY, &self.key) + &pem::encode(CERTIFICATE, &first.der))
        })?;
        let _lock = lock(dir)?;
        let is_own = |member: &Member| member.certificate.key.der == ca.certificate.key.der;
        for other in self.members.iter().filter(|member| !is_own(member)) {
            trust_dir::add(&ca.trust_dir(), &other.certificate, other.list.as_deref())?;
        }
        let index = self.members.iter().position(is_own).unwrap_or_else(|| {
            self.members.push(Member { certificate: ca.certificate.clone(), list: None });
            self.members.len() - 1
        });
        self.members[index].exchange(&ca)?;
        Ok(ca)
    }
}

impl Member {
    /// Both end with all revocations, and `self` with the certificate that is valid for longer.
    fn exchange(&mut self, ca: &LocalCa) -> Result<(), CaError> {
        let shared = self.list.as_deref().map(Crl::parse).transpose().map_err(CaError::Issue)?;
        let serials: Vec<_> = shared.iter().flat_map(Crl::serials).map(hex::encode).collect();
        ca.revoke_serials(&serials)?;
        let lifetime = |ca: &Certificate| ca.not_after.duration_since(ca.not_before).unwrap_or_default();
        let is_renewed = lifetime(&ca.certificate) > lifetime(&self.certificate);
        if is_renewed {
            self.certificate = ca.certificate.clone();
        }
        if let Some((der, own)) = ca.read_crl()
            && (is_renewed || own.serials().len() > serials.len())
        {
            self.list = Some(der);
        }
        Ok(())
    }
}

impl fmt::Debug for ClusterCas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.members.iter().map(|member| &member.certificate.subject.dn)).finish()
    }
}
