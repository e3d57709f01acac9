//! The hashed folder that trusts a server's own first-run CA, and those of its cluster.

use std::path::{Path, PathBuf};

use super::folder::{make_dir, write, write_if_changed};
use crate::certificate::{Certificate, ORGANIZATION, local_ca_unit};
use crate::{CaError, pem};

pub(super) const CERTIFICATE: &str = "CERTIFICATE";
pub(super) const CRL: &str = "X509 CRL";

pub(super) fn file(dir: &Path, ca: &Certificate, suffix: &str) -> PathBuf {
    dir.join(format!("{}.{suffix}", ca.subject.openssl_hash()))
}

/// The certificate comes last, so that a CA is never trusted without its policy and its DER `list`.
pub(super) fn add(dir: &Path, ca: &Certificate, list: Option<&[u8]>) -> Result<(), CaError> {
    make_dir(dir, 0o755)?;
    // Globus tools refuse a CA that has no signing policy. One that is there is the owner's to edit.
    if !file(dir, ca, "signing_policy").exists() {
        let policy = format!(
            "access_id_CA X509 '{}'\npos_rights globus CA:sign\ncond_subjects globus '\"/O={ORGANIZATION}/OU={}/*\"'\n",
            ca.subject.dn,
            local_ca_unit(ca).unwrap_or_default()
        );
        write(&file(dir, ca, "signing_policy"), &policy, 0o644)?;
    }
    if let Some(list) = list {
        write_if_changed(&file(dir, ca, "r0"), &pem::encode(CRL, list))?;
    }
    write_if_changed(&file(dir, ca, "0"), &pem::encode(CERTIFICATE, &ca.der))
}
