//! An `AccessControl` in a temporary folder.

use std::sync::Arc;

use blobferry_access::{AccessControl, Audit, Config, Connection, Login, LoginError, Principal, Scope};
use blobferry_blob_backend::BlobBackend;
use blobferry_certs::{LocalCa, Site, SiteFiles};
use blobferry_dsi::{Backend, PosixBackend, StorePath};
use tempfile::TempDir;

pub(crate) struct Fixture {
    pub(crate) access: AccessControl,
    pub(crate) backend: Arc<dyn Backend>,
    _folder: TempDir,
}

impl Fixture {
    pub(crate) async fn blob(adjust: impl FnOnce(&mut Config)) -> Self {
        let folder = TempDir::new().unwrap();
        let backend =
            BlobBackend::open(blobferry_blob_backend::Config::new(folder.path().join("store"))).await;
        Self::over(Arc::new(backend.unwrap()), folder, adjust)
    }

    pub(crate) async fn posix() -> Self {
        let folder = TempDir::new().unwrap();
        Self::over(Arc::new(PosixBackend::open(folder.path().join("root")).await.unwrap()), folder, |_| {})
    }

    /// `admin` is an administrator, anonymous users are allowed, and the grid-mapfile names jane.
    pub(crate) fn over(backend: Arc<dyn Backend>, folder: TempDir, adjust: impl FnOnce(&mut Config)) -> Self {
        let ca = LocalCa::open_or_create(&folder.path().join("pki")).unwrap();
        let (host, gridmap) = (ca.host(&[]).unwrap(), folder.path().join("grid-mapfile"));
        std::fs::write(&gridmap, "/CN=Jane jane\n").unwrap();
        let mut config =
            Config::new(Site::load(SiteFiles::new(host.cert, host.key, ca.trust_dir(), gridmap)).unwrap());
        (config.admins, config.anonymous) = (vec!["admin".to_owned()], true);
        adjust(&mut config);
        Self { access: AccessControl::new(config, backend.clone()), backend, _folder: folder }
    }

    pub(crate) fn connect(&self) -> Connection {
        self.access.accept("127.0.0.1:50000".parse().unwrap()).unwrap()
    }

    /// Logs `name` in, after `adjust` has changed the principal as a credential would.
    pub(crate) async fn try_log_in(
        &self,
        name: &str,
        audit: Audit,
        adjust: impl FnOnce(&mut Principal),
    ) -> Result<Login, LoginError> {
        let mut identity = match name {
            "anonymous" => self.access.authenticator().anonymous().unwrap(),
            _ => self.access.authenticator().by_name(name).await?,
        };
        adjust(&mut identity.principal);
        self.access.log_in(&self.connect(), identity, audit).await
    }

    pub(crate) async fn log_in(&self, name: &str) -> Login {
        self.log_in_with(name, Scope::unlimited()).await
    }

    pub(crate) async fn log_in_with(&self, name: &str, scope: Scope) -> Login {
        self.try_log_in(name, Audit::EachCall, |principal| principal.scope = scope).await.unwrap()
    }
}

pub(crate) fn path(text: &str) -> StorePath {
    StorePath::parse(text).unwrap()
}
