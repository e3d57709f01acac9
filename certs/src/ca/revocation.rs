//! The CA's records: `issued/NAME/SERIAL` for each user certificate in force, `revoked/SERIAL` for the others.
//!
//! The files are empty, and their time is that of the event. The revocation list is made from them.

use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};
use std::{fs, io};

use rcgen::{CertificateRevocationListParams, KeyIdMethod, RevokedCertParams, SerialNumber};

use super::folder::{cannot_write, file_name, lock, make_dir, write};
use super::params::ca_validity;
use super::{LocalCa, trust_dir};
use crate::certificate::{Certificate, asn1_time};
use crate::crl::Crl;
use crate::{CaError, LoadError, files, pem};

impl LocalCa {
    /// Revokes every certificate issued to that user so far, and tells how many those were.
    ///
    /// The list in [`trust_dir`](Self::trust_dir) lasts as long as the CA, so it needs no renewal.
    pub fn revoke(&self, common_name: &str) -> Result<usize, CaError> {
        self.user_params(common_name)?;
        let _lock = lock(&self.dir)?;
        let issued = self.dir.join("issued").join(file_name(common_name));
        let serials = names_in(&issued)?;
        self.revoke_serials(&serials)?;
        for path in serials.iter().map(|serial| issued.join(serial)) {
            fs::remove_file(&path).map_err(cannot_write(&path))?;
        }
        Ok(serials.len())
    }

    /// The caller holds the lock.
    pub(super) fn revoke_serials(&self, serials: &[String]) -> Result<(), CaError> {
        let revoked = self.dir.join("revoked");
        for path in serials.iter().map(|serial| revoked.join(serial)).filter(|path| !path.exists()) {
            make_dir(&revoked, 0o755)?;
            write(&path, "", 0o644)?;
        }
        self.write_crl()
    }

    /// Notes a certificate before anyone gets it, so that it can be revoked. The caller holds the lock.
    pub(super) fn record(&self, common_name: &str, certificate: &Certificate) -> Result<(), CaError> {
        let (issued, name) = (self.dir.join("issued"), file_name(common_name));
        // A grid-mapfile would give both the same accounts.
        if names_in(&issued)?.iter().any(|other| *other != name && other.eq_ignore_ascii_case(&name)) {
            let reason = "it differs only in case from another user's name";
            return Err(CaError::InvalidName { name: common_name.into(), reason });
        }
        let path = issued.join(&name).join(hex::encode(&certificate.serial));
        make_dir(&issued.join(name), 0o755)?;
        if path.exists() { Ok(()) } else { write(&path, "", 0o644) }
    }

    pub(super) fn is_revoked(&self, certificate: &Certificate) -> bool {
        self.dir.join("revoked").join(hex::encode(&certificate.serial)).exists()
    }

    /// The list as DER and parsed, unless it is missing or damaged.
    pub(super) fn read_crl(&self) -> Option<(Vec<u8>, Crl)> {
        let text = files::read(&trust_dir::file(&self.trust_dir(), &self.certificate, "r0")).ok()?;
        let der = pem::blocks(&text, |label| label == trust_dir::CRL).ok()?.pop()?.der;
        Crl::parse(&der).ok().map(|list| (der, list))
    }

    /// Brings the list up to date with the records, the clock and the CA's end. The caller holds the lock.
    pub(super) fn write_crl(&self) -> Result<(), CaError> {
        let dir = self.dir.join("revoked");
        let entry = |serial: &String| RevokedCertParams {
            serial_number: SerialNumber::from_slice(&hex::decode(serial).unwrap_or_default()),
            revocation_time: asn1_time(
                fs::metadata(dir.join(serial)).and_then(|file| file.modified()).unwrap_or(UNIX_EPOCH),
            )
            .to_datetime(),
            reason_code: None,
            invalidity_date: None,
        };
        let revoked_certs: Vec<_> = names_in(&dir)?.iter().map(entry).collect();
        let is_right = self.read_crl().map_or(revoked_certs.is_empty(), |(_, list)| {
            list.serials().len() >= revoked_certs.len()
                && list.spans(SystemTime::now(), self.certificate.not_after)
        });
        if is_right {
            return Ok(());
        }
        let [start, end] = ca_validity();
        let params = CertificateRevocationListParams {
            this_update: asn1_time(start).to_datetime(),
            next_update: asn1_time(end.max(self.certificate.not_after)).to_datetime(),
            crl_number: (revoked_certs.len() as u64).into(),
            issuing_distribution_point: None,
            revoked_certs,
            key_identifier_method: KeyIdMethod::Sha256,
        };
        write(
            &trust_dir::file(&self.trust_dir(), &self.certificate, "r0"),
            &params.signed_by(&self.issuer).and_then(|list| list.pem()).map_err(CaError::issue)?,
            0o644,
        )
    }
}

/// Leaves out the temporary files of a crash, whose names start with a dot.
fn names_in(dir: &Path) -> Result<Vec<String>, LoadError> {
    let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
    match fs::read_dir(dir).and_then(|entries| entries.map(name).collect::<io::Result<Vec<_>>>()) {
        Ok(names) => Ok(names.into_iter().filter(|name| !name.starts_with('.')).collect()),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        Err(cause) => Err(LoadError::Read { path: dir.into(), cause }),
    }
}
