//! The stored record of one account.

use blobferry_dsi::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use super::password::PasswordHash;

const FORMAT: u32 = 1;

/// What is known of one account. Stored as a JSON object.
#[derive(Clone, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Record {
    format: u32,
    /// Locks the account out, even if the grid-mapfile names it.
    pub(crate) removed: bool,
    pub(crate) password: Option<PasswordHash>,
    /// The subject of each certificate that was issued, and not revoked.
    pub(crate) certificates: Vec<String>,
    /// Rises whenever the account's open sessions must end. Each server watches it for its own sessions.
    pub(crate) epoch: u64,
    /// The serial numbers of the user's certificates from the first-run CA that are still valid; `None`
    /// if all are. In a cluster no one server knows every certificate that was issued, so a revocation
    /// cannot list the bad ones. It empties this list instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    serials: Option<Vec<String>>,
}

impl Default for Record {
    fn default() -> Self {
        Self {
            format: FORMAT,
            removed: false,
            password: None,
            certificates: Vec::new(),
            epoch: 0,
            serials: None,
        }
    }
}

impl Record {
    /// The record with no certificates, and an epoch that ends its open sessions.
    pub(crate) fn revoked(self) -> Self {
        Self { certificates: Vec::new(), epoch: self.epoch.saturating_add(1), ..self }
    }

    /// The record of a removed account. It is kept, since the grid-mapfile may still name the user.
    pub(crate) fn tombstone(self) -> Self {
        Self { removed: true, password: None, ..self.revoked() }
    }

    /// Notes a certificate that was just issued.
    pub(crate) fn add_serial(&mut self, serial: &str) {
        self.serials.iter_mut().for_each(|serials| serials.push(serial.to_owned()));
    }

    pub(crate) fn has_revoked(&self, serial: &str) -> bool {
        self.serials.as_ref().is_some_and(|serials| serials.iter().all(|valid| valid != serial))
    }

    /// This record as the replacement of `old`. It keeps the revocations of `old`, since those also hold
    /// for a later user of the same name.
    pub(super) fn replacing(mut self, old: Option<&Self>, is_in_cluster: bool) -> Self {
        let old_epoch = old.map_or(0, |old| old.epoch);
        self.serials = self.serials.or_else(|| old?.serials.clone());
        if self.epoch > old_epoch && (is_in_cluster || self.serials.is_some()) {
            self.serials = Some(Vec::new());
        }
        Self { epoch: old_epoch.max(self.epoch), ..self }
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        // The parser's message could quote a hash.
        let damaged = |_| Error::new(ErrorKind::Damaged, "an account record cannot be read");
        match serde_json::from_slice::<Header>(bytes).map_err(damaged)?.format {
            FORMAT => serde_json::from_slice(bytes).map_err(damaged),
            other => {
                let why = format!("an account record has format {other}, which needs a newer Blobferry");
                Err(Error::new(ErrorKind::Unsupported, why))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_of_this_format_is_read_and_a_newer_one_refused() {
        let stored = br#"{"format":1,"removed":false,"password":null,"certificates":[],"epoch":0}"#;
        assert!(Record::decode(stored).unwrap() == Record::default());
        let refusal = |bytes: &[u8]| Record::decode(bytes).err().unwrap().to_string();
        assert!(refusal(br#"{"format":2}"#).contains("newer"));
        assert!(refusal(b"{").contains("cannot be read"));
    }
}
