//! What an account's record says of the certificates of the first-run CAs.

use std::sync::Arc;

use blobferry_certs::{CaError, CredentialFiles, LocalCa, Peer};
use blobferry_dsi::{Backend, Error, ErrorKind, Result};

use super::{Accounts, Record};

impl Record {
    /// Notes a certificate that was just issued.
    pub fn add_serial(&mut self, serial: &str) {
        self.serials.iter_mut().for_each(|serials| serials.push(serial.to_owned()));
    }

    fn has_revoked(&self, serial: &str) -> bool {
        self.serials.as_ref().is_some_and(|serials| serials.iter().all(|valid| valid != serial))
    }
}

impl Accounts {
    /// The account for which a valid certificate was issued, if any. The inner error says that a server
    /// has revoked it, which the CA's list need not know yet.
    pub async fn of_certificate(&self, peer: &Peer) -> Result<Result<Option<String>, String>> {
        let subject = peer.identity().as_str();
        let Some((_, name)) = subject.rsplit_once("/CN=") else { return Ok(Ok(None)) };
        let Some(record) = self.get(name).await? else { return Ok(Ok(None)) };
        if peer.first_run_serial().is_some_and(|serial| record.has_revoked(&serial)) {
            return Ok(Err(format!("certificate {subject} was revoked")));
        }
        Ok(Ok(record.certificates.iter().any(|issued| issued == subject).then(|| name.to_owned())))
    }
}

impl Accounts {
    /// [`LocalCa::user`], but it also replaces a certificate that another server has revoked.
    pub async fn local_credential(
        backend: &dyn Backend,
        ca: &Arc<LocalCa>,
        name: &str,
    ) -> Result<CredentialFiles> {
        let (accounts, files) = (Accounts(backend.accounts()), on_ca(ca, name, LocalCa::user).await?);
        // A server must start with a damaged record too. The login names that fault.
        let record = accounts.get(name).await.ok().flatten();
        if !record.is_some_and(|record| !record.removed && record.has_revoked(&files.serial)) {
            return Ok(files);
        }
        let files = on_ca(ca, name, LocalCa::renew_user).await?;
        let note = |old: Option<Record>| {
            let mut record = old.ok_or(ErrorKind::NotFound)?;
            record.add_serial(&files.serial);
            Ok(record)
        };
        accounts.update(name, note).await?;
        Ok(files)
    }
}

/// Runs `work`, which may block, for the user `name`.
pub async fn on_ca<T: Send + 'static>(
    ca: &Arc<LocalCa>,
    name: &str,
    work: impl FnOnce(&LocalCa, &str) -> Result<T, CaError> + Send + 'static,
) -> Result<T> {
    let (ca, name) = (ca.clone(), name.to_owned());
    tokio::task::spawn_blocking(move || work(&ca, &name)).await?.map_err(|error| {
        let is_ours = matches!(error, CaError::Write { .. } | CaError::Load(_));
        Error::new(if is_ours { ErrorKind::Unavailable } else { ErrorKind::Invalid }, error.to_string())
    })
}
