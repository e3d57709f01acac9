//! The credentials of a server that was given none: a private CA, a host certificate and one user.

use std::{
    fs,
    net::{Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, bail};
use blobferry_access::local_credential;
use blobferry_certs::{ClusterCas, CredentialFiles, GridMap, LocalCa, write_atomically};
use blobferry_dsi::Backend;
use tokio::task::block_in_place;

use super::settings::{Credentials, Settings};
use crate::client_env::{self, ClientEnv, quoted};

/// The account, and the common name, of the first user.
pub(super) const ADMIN: &str = "admin";
/// In the data folder.
pub(super) const GRIDMAP: &str = "grid-mapfile";
/// How often a running server asks whether its certificates near their end.
const RENEWAL_INTERVAL: Duration = Duration::from_hours(24);
/// How often a change of the cluster's CAs is tried while other servers change them too.
const TRIES: usize = 32;

pub(super) struct FirstRun {
    data: PathBuf,
    host_names: Vec<String>,
    url: String,
    backend: Arc<dyn Backend>,
    /// What the clock said when the certificates were last found valid.
    prepared: SystemTime,
}

impl FirstRun {
    pub(super) fn new(settings: &Settings, address: SocketAddr, backend: Arc<dyn Backend>) -> Result<Self> {
        let data = fs::canonicalize(&settings.data).context("cannot find the data folder")?;
        let is_wildcard = address.ip().is_unspecified();
        let mut host_names = settings.host_names.clone();
        host_names.extend((!is_wildcard).then(|| address.ip().to_string()));
        let host = host_names.iter().find(|name| !name.starts_with('*')).map_or("localhost", String::as_str);
        let url = match host.parse::<Ipv6Addr>() {
            Ok(_) => format!("gsiftp://[{host}]:{}", address.port()),
            Err(_) => format!("gsiftp://{host}:{}", address.port()),
        };
        Ok(Self { data, host_names, url, backend, prepared: SystemTime::now() })
    }

    /// Makes what is missing in the data folder, and replaces the certificates that are not valid now.
    pub(super) async fn prepare(&mut self) -> Result<(Credentials, Arc<LocalCa>)> {
        let now = SystemTime::now();
        let ca = Arc::new(match self.join_cluster().await? {
            Some(ca) => ca,
            None => block_in_place(|| LocalCa::open_or_create(&self.data.join("pki")))?,
        });
        let admin = local_credential(&*self.backend, &ca, ADMIN).await?;
        let host = block_in_place(|| ca.host(&self.host_names))?;
        block_in_place(|| self.admit(&ca, &admin))?;
        self.prepared = now;
        let gridmap = self.data.join(GRIDMAP);
        Ok((Credentials { host_cert: host.cert, host_key: host.key, ca_dir: ca.trust_dir(), gridmap }, ca))
    }

    /// The commands to paste next.
    pub(super) fn advice(&self) -> String {
        format!(
            "\nTo use it as {ADMIN}, paste into another shell:\n\n  \
             . {}\n  \
             blobferry cp /etc/os-release {url}/public/hello\n  \
             blobferry ls -l {url}/public\n  \
             globus-url-copy {url}/public/hello -\n\n",
            quoted(&self.data.join(client_env::FILE_NAME)),
            url = self.url
        )
    }

    /// Keeps the files in step with the clock and the cluster, for as long as the runtime lives.
    pub(super) async fn keep_current(mut self, interval: Duration) {
        let mut last_fault = None;
        loop {
            tokio::time::sleep(interval).await;
            // A clock that was set back is before `prepared`.
            let is_recent = self.prepared.elapsed().is_ok_and(|age| age < RENEWAL_INTERVAL);
            let outcome =
                if is_recent { self.join_cluster().await.map(drop) } else { self.prepare().await.map(drop) };
            let fault = outcome.err().map(|error| format!("{error:#}"));
            if let Some(fault) = fault.as_ref().filter(|_| fault != last_fault) {
                tracing::warn!("cannot update the first-run certificates: {fault}");
            }
            last_fault = fault;
        }
    }

    /// Exchanges CAs and revocations with the other servers. `None` if the catalog is this server's alone.
    async fn join_cluster(&self) -> Result<Option<LocalCa>> {
        let Some(catalog) = self.backend.accounts().filter(|accounts| accounts.is_shared()) else {
            return Ok(None);
        };
        let pki = self.data.join("pki");
        for _ in 0..TRIES {
            let Some(stored) = catalog.secret().await? else {
                catalog.swap_secret(None, &block_in_place(|| ClusterCas::propose(&pki))?.to_bytes()).await?;
                continue;
            };
            let mut cas = ClusterCas::from_bytes(&stored)?;
            let ca = block_in_place(|| cas.join(&pki))?;
            let merged = cas.to_bytes();
            if merged == stored || catalog.swap_secret(Some(&stored), &merged).await? {
                return Ok(Some(ca));
            }
        }
        bail!("other servers keep changing the cluster's first-run CA")
    }

    /// Writes what `admin` logs in with. An existing grid-mapfile is the owner's to edit.
    fn admit(&self, ca: &LocalCa, admin: &CredentialFiles) -> Result<()> {
        let (gridmap, line) = (self.data.join(GRIDMAP), GridMap::line(&admin.subject, ADMIN));
        if !gridmap.try_exists()? {
            write(&gridmap, line.as_bytes(), 0o644)?;
        } else if GridMap::load_good_lines(&gridmap).is_ok_and(|map| map.accounts(&admin.subject).is_empty())
        {
            let (name, line) = (client_env::FILE_NAME, line.trim_end());
            tracing::warn!("{name} opens no account, since {} lacks the line {line}", gridmap.display());
        }

        // Clients prefer a proxy to a certificate, so one that the user already has must be displaced.
        let (proxy, ca_dir) = (Path::new("pki/admin-credential.pem"), ca.trust_dir());
        write(&self.data.join(proxy), &[fs::read(&admin.cert)?, fs::read(&admin.key)?].concat(), 0o600)?;
        let exports = ClientEnv {
            url: &self.url,
            folder: &self.data,
            ca_dir: ca_dir.strip_prefix(&self.data)?,
            cert: admin.cert.strip_prefix(&self.data)?,
            key: admin.key.strip_prefix(&self.data)?,
            proxy,
        };
        // It names the port, so it may change on a full disk, which only a running server can free.
        if let Err(error) = write(&self.data.join(client_env::FILE_NAME), exports.script().as_bytes(), 0o644)
        {
            tracing::warn!("{error:#}");
        }
        Ok(())
    }
}

/// Leaves a file that is right alone, so that a server starts on a full disk too.
fn write(path: &Path, content: &[u8], mode: u32) -> Result<()> {
    if fs::read(path).is_ok_and(|present| present == content) {
        return Ok(());
    }
    write_atomically(path, content, mode).with_context(|| format!("cannot write {}", path.display()))
}
