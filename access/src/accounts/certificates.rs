//! Using the first-run CA: the private CA that a server makes when the site gives it none.

use std::sync::Arc;

use blobferry_certs::{CaError, CredentialFiles, LocalCa};
use blobferry_dsi::{Backend, Error, ErrorKind, Result};

use super::{Accounts, Record};

/// The credential that `ca` keeps on this host for the user `name`, as [`LocalCa::user`] gives it. If
/// another server of the cluster has revoked it, a new one is issued.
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

/// Runs `work` on the CA for the user `name`, off the async threads.
pub(crate) async fn on_ca<T: Send + 'static>(
    ca: &Arc<LocalCa>,
    name: &str,
    work: impl FnOnce(&LocalCa, &str) -> Result<T, CaError> + Send + 'static,
) -> Result<T> {
    let (ca, name) = (ca.clone(), name.to_owned());
    tokio::task::spawn_blocking(move || work(&ca, &name)).await?.map_err(|error| {
        let is_server_fault = matches!(error, CaError::Write { .. } | CaError::Load(_));
        Error::new(
            if is_server_fault { ErrorKind::Unavailable } else { ErrorKind::Invalid },
            error.to_string(),
        )
    })
}
