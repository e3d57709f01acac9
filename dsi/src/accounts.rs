use async_trait::async_trait;

use crate::{ErrorKind, Result};

/// The server's records of the accounts that it manages itself, by account name. A backend keeps
/// them, unread, so that all servers over one store have the same users. Changes are durable.
#[async_trait]
pub trait Accounts: Send + Sync {
    /// One record.
    async fn get(&self, name: &str) -> Result<Option<Vec<u8>>>;

    /// Every record, in the order of the names.
    async fn list(&self) -> Result<Vec<(String, Vec<u8>)>>;

    /// Replaces the record if it still is `expected`, and returns whether it was.
    /// `None` stands for no record. `name` is valid for [`StorePath::join`](crate::StorePath::join).
    async fn swap(&self, name: &str, expected: Option<&[u8]>, new: Option<&[u8]>) -> Result<bool>;

    /// Whether several servers may use these records at one time. Only then is there a secret.
    fn is_shared(&self) -> bool {
        false
    }

    /// One more record, for what the servers share and nobody else may see. A backend keeps it out of
    /// its journals and backups; if it is lost, the servers write it again.
    async fn secret(&self) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }

    /// Like [`swap`](Self::swap), for the [`secret`](Self::secret).
    async fn swap_secret(&self, _expected: Option<&[u8]>, _new: &[u8]) -> Result<bool> {
        Err(ErrorKind::Unsupported.into())
    }
}
