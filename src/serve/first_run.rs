//! The credentials of a server that was given none: a private CA, a host certificate and one user.

use std::{fs, net::SocketAddr, path::Path};

use anyhow::{Context, Result};
use blobferry_certs::{GridMap, LocalCa, write_atomically};

use super::settings::{Credentials, Settings};
use crate::client_env::{ClientEnv, quoted};

/// The account, and the common name, of the first user.
pub(super) const ADMIN: &str = "admin";

pub(super) struct FirstRun {
    pub(super) credentials: Credentials,
    pub(super) ca: LocalCa,
    /// The commands to paste next.
    pub(super) advice: String,
}

impl FirstRun {
    /// Makes what is missing in the data folder. An existing grid-mapfile is the owner's to edit.
    pub(super) fn prepare(settings: &Settings, address: SocketAddr) -> Result<Self> {
        let data = fs::canonicalize(&settings.data).context("cannot find the data folder")?;
        let mut names = settings.host_names.clone();
        let is_wildcard = address.ip().is_unspecified();
        if !is_wildcard {
            names.push(address.ip().to_string());
        }
        let ca = LocalCa::open_or_create(&data.join("pki"))?;
        let (host, admin) = (ca.host(&names)?, ca.user(ADMIN)?);

        let gridmap = data.join("grid-mapfile");
        if !gridmap.try_exists()? {
            write(&gridmap, GridMap::line(&admin.subject, ADMIN).as_bytes(), 0o644)?;
        }

        // Clients prefer a proxy to a certificate, so one that the user already has must be displaced.
        let (proxy, env) = (data.join("pki/admin-credential.pem"), data.join("client.env"));
        write(&proxy, &[fs::read(&admin.cert)?, fs::read(&admin.key)?].concat(), 0o600)?;
        let url = match settings.host_names.first() {
            Some(name) => format!("gsiftp://{name}:{}", address.port()),
            None if is_wildcard => format!("gsiftp://localhost:{}", address.port()),
            None => format!("gsiftp://{address}"),
        };
        let exports = ClientEnv {
            url: &url,
            ca_dir: &ca.trust_dir(),
            cert: &admin.cert,
            key: &admin.key,
            proxy: &proxy,
        };
        // It names the port, so it may change on a full disk, which only a running server can free.
        if let Err(error) = write(&env, exports.script().as_bytes(), 0o644) {
            tracing::warn!("{error:#}");
        }
        let advice = format!(
            "\nTo use it as {ADMIN}, paste into another shell:\n\n  \
             . {}\n  \
             blobferry cp /etc/os-release {url}/public/hello\n  \
             blobferry ls -l {url}/public\n  \
             globus-url-copy {url}/public/hello -\n\n",
            quoted(&env)
        );
        let credentials =
            Credentials { host_cert: host.cert, host_key: host.key, ca_dir: ca.trust_dir(), gridmap };
        Ok(Self { credentials, ca, advice })
    }
}

/// Leaves a file that is right alone, so that a server starts on a full disk too.
fn write(path: &Path, content: &[u8], mode: u32) -> Result<()> {
    if fs::read(path).is_ok_and(|present| present == content) {
        return Ok(());
    }
    write_atomically(path, content, mode).with_context(|| format!("cannot write {}", path.display()))
}
