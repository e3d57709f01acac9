//! `blobferry user issue`: a folder with all that a user needs to log in.

use std::error::Error as StdError;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use blobferry_certs::{PendingCertificate, TrustStore, write_atomically};
use blobferry_client::{Error, ErrorKind, Result};
use clap::Args;
use serde_json::json;

use super::target::Target;
use crate::client_env::{self, ClientEnv};
use crate::commands::{Action, Report};
use crate::serve::typed_path;

#[derive(Args)]
pub(crate) struct Issue {
    #[command(flatten)]
    user: Target,
    /// The folder to make [default: NAME-credentials]
    #[arg(long, value_name = "DIR", value_parser = typed_path::parser())]
    out: Option<PathBuf>,
    /// The CA folder to copy into it
    #[arg(long, env = "X509_CERT_DIR", value_name = "DIR", value_parser = typed_path::parser())]
    ca_dir: PathBuf,
}

impl Action for Issue {
    async fn perform(self) -> Result<Report> {
        let folder = self.out.clone().unwrap_or_else(|| format!("{}-credentials", self.user.name).into());
        let failed = |kind, cause: &dyn StdError| {
            Error::new(kind, format!("cannot make {}: {cause}; --out names another folder", folder.display()))
        };
        let trust = tokio::task::block_in_place(|| TrustStore::load(&self.ca_dir))
            .map_err(|error| Error::new(ErrorKind::Invalid, format!("cannot use --ca-dir: {error}")))?;
        let mut client = self.user.connect().await?;
        let pending = tokio::task::block_in_place(PendingCertificate::new)
            .map_err(|error| failed(ErrorKind::Other, &error))?;
        // Before the request, so that no certificate is issued that has nowhere to go.
        DirBuilder::new().mode(0o700).create(&folder).map_err(|error| {
            failed(if folder.exists() { ErrorKind::AlreadyExists } else { ErrorKind::Other }, &error)
        })?;
        let issued = client.issue_certificate(&self.user.name, pending.request()).await;
        let issued =
            issued.and_then(|certificate| self.check_issuer(&trust, &certificate).map(|()| certificate));
        let certificate = issued.inspect_err(|_| drop(fs::remove_dir(&folder)))?;
        let env = self
            .fill(&folder, &certificate, &pending.key_pem())
            .map_err(|error| failed(ErrorKind::Other, &error))?;
        Ok(Report {
            lines: vec![format!("To work as {}:  . {}", self.user.name, client_env::quoted(&env))],
            json: json!({ "name": self.user.name, "env": env.to_string_lossy() }),
        })
    }
}

impl Issue {
    /// A folder that lacks the server's CA would open no server.
    fn check_issuer(&self, trust: &TrustStore, certificate: &str) -> Result<()> {
        if trust.has_issuer_of(certificate) {
            return Ok(());
        }
        let why = format!("{} lacks the server's CA; give its pki/certificates", self.ca_dir.display());
        Err(Error::new(ErrorKind::Invalid, format!("cannot use --ca-dir: {why}")))
    }

    /// Returns the path of `client.env`.
    fn fill(&self, folder: &Path, certificate: &str, key: &str) -> std::io::Result<PathBuf> {
        let folder = fs::canonicalize(folder)?;
        let env = ClientEnv {
            url: &format!("gsiftp://{}", self.user.server.url.server()),
            folder: &folder,
            ca_dir: Path::new("certificates"),
            cert: Path::new("cert.pem"),
            key: Path::new("key.pem"),
            proxy: Path::new("credential.pem"),
        };
        write_atomically(&folder.join(env.key), key.as_bytes(), 0o600)?;
        write_atomically(&folder.join(env.cert), certificate.as_bytes(), 0o644)?;
        write_atomically(&folder.join(env.proxy), [certificate, key].concat().as_bytes(), 0o600)?;
        let ca_dir = folder.join(env.ca_dir);
        fs::create_dir(&ca_dir)?;
        let mut bundle = Vec::new();
        for entry in fs::read_dir(&self.ca_dir)? {
            let entry = entry?;
            // A copy of a revocation list would only grow stale.
            let suffix = entry.path().extension().unwrap_or_default().to_string_lossy().into_owned();
            let is_certificate = suffix.parse::<u32>().is_ok();
            // Removing a CA commonly leaves its hash links dangling.
            if (is_certificate || suffix == "signing_policy") && entry.path().is_file() {
                let content = fs::read(entry.path())?;
                write_atomically(&ca_dir.join(entry.file_name()), &content, 0o644)?;
                bundle.extend(content.into_iter().chain([b'\n']).filter(|_| is_certificate));
            }
        }
        write_atomically(&folder.join("ca.pem"), &bundle, 0o644)?;
        let path = folder.join(client_env::FILE_NAME);
        write_atomically(&path, env.script().as_bytes(), 0o644)?;
        Ok(path)
    }
}
