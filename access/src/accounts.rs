//! The accounts that the server manages itself, as records in the backend.

mod certificates;
mod password;

use std::sync::Arc;

use blobferry_dsi::{Error, ErrorKind, Result};
pub use certificates::on_ca;
pub use password::{Hasher, PasswordHash};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
/// How often a change is tried while others change the same record.
const TRIES: usize = 8;

/// What is known of one account. Stored as a JSON object.
#[derive(Clone, PartialEq, Eq, Deserialize, Serialize)]
pub struct Record {
    format: u32,
    /// Locks the account out, even if the grid-mapfile names it.
    pub removed: bool,
    pub password: Option<PasswordHash>,
    /// The subject of each certificate that was issued, and not revoked.
    pub certificates: Vec<String>,
    /// Rises whenever the account's sessions must end, which is how other servers learn of that.
    pub epoch: u64,
    /// Set by the first revocation in a cluster, where no one server knows all that was issued. From
    /// then on, the user's first-run certificates with other serial numbers than these are revoked.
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
    /// Without its certificates, and with the end of its sessions due.
    pub fn revoked(self) -> Self {
        Self { certificates: Vec::new(), epoch: self.epoch.saturating_add(1), ..self }
    }

    pub fn tombstone(self) -> Self {
        Self { removed: true, password: None, ..self.revoked() }
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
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

/// The records of a backend, which may keep none.
pub struct Accounts(pub Option<Arc<dyn blobferry_dsi::Accounts>>);

impl Accounts {
    pub async fn get(&self, name: &str) -> Result<Option<Record>> {
        let Some(store) = self.0.as_ref().filter(|_| is_valid_name(name)) else { return Ok(None) };
        store.get(name).await?.as_deref().map(Record::decode).transpose()
    }

    pub async fn list(&self) -> Result<Vec<(String, Record)>> {
        let all = self.store()?.list().await?;
        all.into_iter().map(|(name, bytes)| Ok((name, Record::decode(&bytes)?))).collect()
    }

    /// Changes a record in one step. `change` gets `None` for an account
    /// that does not exist or was removed.
    pub async fn update(&self, name: &str, change: impl Fn(Option<Record>) -> Result<Record>) -> Result<()> {
        if !is_valid_name(name) {
            let rule = "a user name has 1 to 64 lower-case letters, digits or ._-@, starts with a letter or \
                digit, and is not anonymous, ftp or localhost";
            return Err(Error::new(ErrorKind::Invalid, rule));
        }
        let store = self.store()?;
        for _ in 0..TRIES {
            let stored = store.get(name).await?;
            let old = stored.as_deref().map(Record::decode).transpose()?;
            let epoch = old.as_ref().map_or(0, |record| record.epoch);
            let serials = old.as_ref().and_then(|record| record.serials.clone());
            let mut new = change(old.filter(|record| !record.removed))?;
            // A revocation also holds for a later user of this name.
            new.serials = new.serials.or(serials);
            if new.epoch > epoch && (store.is_shared() || new.serials.is_some()) {
                new.serials = Some(Vec::new());
            }
            let new = serde_json::to_vec(&Record { epoch: epoch.max(new.epoch), ..new })
                .map_err(|error| Error::new(ErrorKind::Invalid, error.to_string()))?;
            if store.swap(name, stored.as_deref(), Some(&new)).await? {
                return Ok(());
            }
        }
        Err(Error::new(ErrorKind::Unavailable, "others keep changing this account"))
    }

    fn store(&self) -> Result<&dyn blobferry_dsi::Accounts> {
        self.0.as_deref().ok_or_else(|| Error::new(ErrorKind::Unsupported, "this backend keeps no accounts"))
    }
}

/// The names under which FTP clients ask to be nobody.
pub fn is_anonymous(name: &str) -> bool {
    ["anonymous", "ftp"].iter().any(|usual| usual.eq_ignore_ascii_case(name))
}

/// X.509 compares names without their case, so there is only one case.
fn is_valid_name(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    name.len() <= 64
        && name.starts_with(is_plain)
        && name.chars().all(|c| is_plain(c) || "._-@".contains(c))
        && !is_anonymous(name)
        && name != "localhost"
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
