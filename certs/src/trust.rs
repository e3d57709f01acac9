//! The CAs that a site trusts.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::ca_folder::CaFolder;
use crate::certificate::Certificate;
use crate::{Credential, LoadError, files};

/// A snapshot of a hashed CA folder. Cheap to clone.
#[derive(Clone)]
pub struct TrustStore {
    pub(crate) cas: Arc<[Arc<Certificate>]>,
    pub(crate) folder: Arc<CaFolder>,
    /// A self-signed certificate that stands for itself.
    pub(crate) pinned: Option<Arc<Certificate>>,
}

impl TrustStore {
    /// Reads the CAs `HASH.N`, the revocation lists `HASH.rN` and the policies `HASH.signing_policy`.
    ///
    /// A damaged file shuts out its own CA only, and is named in [`warnings`](Self::warnings).
    pub fn load(dir: &Path) -> Result<Self, LoadError> {
        let store = Self::from_folder(CaFolder::read(dir, &CaFolder::default())?);
        match (&store.cas[..], store.warnings()) {
            ([], []) => {
                let reason =
                    "the folder holds no CA certificate named HASH.0; `openssl rehash` makes those names";
                Err(LoadError::invalid(dir.display(), reason))
            }
            ([], [warning, ..]) => Err(LoadError::invalid("no usable CA", warning)),
            _ => Ok(store),
        }
    }

    /// The folder may have become empty: removing the last CA must take effect too.
    pub(crate) fn reread(&self, dir: &Path) -> Result<Self, LoadError> {
        CaFolder::read(dir, &self.folder).map(Self::from_folder)
    }

    fn from_folder(folder: CaFolder) -> Self {
        Self { cas: folder.cas().into(), folder: folder.into(), pinned: None }
    }

    /// Also trusts the CAs that `credential` brings along, and itself if it is self-signed.
    pub(crate) fn extended_by(&self, credential: &Credential) -> Self {
        let brought = credential.chain.iter().filter(|each| each.is_ca);
        Self {
            cas: self.cas.iter().chain(brought).cloned().collect(),
            folder: self.folder.clone(),
            pinned: Some(credential.chain[0].clone()).filter(|own| own.is_self_issued()),
        }
    }

    /// A line for each file that could not be read, with the consequence.
    pub fn warnings(&self) -> &[String] {
        &self.folder.warnings
    }

    /// Whether one of the CAs has signed the first certificate in `pem`, whatever the time.
    #[doc(hidden)]
    pub fn has_issuer_of(&self, pem: &str) -> bool {
        let first =
            crate::pem::certificates(pem.as_bytes()).ok().and_then(|all| Certificate::parse(&all[0]).ok());
        first.is_some_and(|first| self.cas.iter().any(|ca| first.check_signed_by(ca).is_ok()))
    }

    /// Loads `X509_CERT_DIR`, else `~/.globus/certificates`, else `/etc/grid-security/certificates`.
    pub fn discover() -> Result<Self, LoadError> {
        let dir = files::path_from_env("X509_CERT_DIR").or_else(|| {
            let own = std::env::home_dir().map(|home| home.join(".globus/certificates"));
            own.into_iter().chain([PathBuf::from("/etc/grid-security/certificates")]).find(|dir| dir.is_dir())
        });
        Self::load(&dir.ok_or(LoadError::NoTrustStore)?)
    }
}

impl fmt::Debug for TrustStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.cas.iter().map(|ca| &ca.subject.dn)).finish()
    }
}
