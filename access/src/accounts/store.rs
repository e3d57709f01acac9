//! Reading and changing account records in the backend.

use std::sync::Arc;

use blobferry_dsi::{Error, ErrorKind, Result};

use super::record::Record;

/// How often a change is tried while others change the same record.
const TRIES: usize = 8;

/// The account records in a backend. `None` for a backend that keeps no accounts.
#[derive(Clone)]
pub(crate) struct Accounts(pub(crate) Option<Arc<dyn blobferry_dsi::Accounts>>);

impl Accounts {
    /// The record of `name`, which may be that of a removed account.
    pub(crate) async fn get(&self, name: &str) -> Result<Option<Record>> {
        let Some(store) = self.0.as_ref().filter(|_| is_valid_name(name)) else { return Ok(None) };
        store.get(name).await?.as_deref().map(Record::decode).transpose()
    }

    pub(crate) async fn list(&self) -> Result<Vec<(String, Record)>> {
        let all = self.store()?.list().await?;
        all.into_iter().map(|(name, bytes)| Ok((name, Record::decode(&bytes)?))).collect()
    }

    /// Changes a record in one step. `change` gets `None` for an account
    /// that does not exist or was removed.
    pub(crate) async fn update(
        &self,
        name: &str,
        change: impl Fn(Option<Record>) -> Result<Record>,
    ) -> Result<()> {
        if !is_valid_name(name) {
            let rule = "a user name has 1 to 64 lower-case letters, digits or ._-@, starts with a letter or \
                digit, and is not anonymous, ftp or localhost";
            return Err(Error::new(ErrorKind::Invalid, rule));
        }
        let store = self.store()?;
        for _ in 0..TRIES {
            let stored = store.get(name).await?;
            let old = stored.as_deref().map(Record::decode).transpose()?;
            let new = change(old.clone().filter(|record| !record.removed))?;
            let new = serde_json::to_vec(&new.replacing(old.as_ref(), store.is_shared()))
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

/// Whether `name` is one by which clients ask for anonymous access. No account can have it.
pub fn is_anonymous(name: &str) -> bool {
    ["anonymous", "ftp"].iter().any(|usual| usual.eq_ignore_ascii_case(name))
}

/// Only lower case is allowed, since X.509 would take `Jane` and `jane` for the same subject.
fn is_valid_name(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    name.len() <= 64
        && name.starts_with(is_plain)
        && name.chars().all(|c| is_plain(c) || "._-@".contains(c))
        && !is_anonymous(name)
        && name != "localhost"
}
