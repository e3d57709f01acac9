//! The data key of an encrypted store, which the catalog keeps wrapped by the master key.

use blobferry_dsi::{Error, ErrorKind, Result};

use super::cipher::Cipher;
use crate::{
    catalog::{Space, Table, Txn, View},
    config::Config,
};

const DATA_KEY: Table<String, Vec<u8>> = Table::new(Space::Settings);

/// The data key as the master key has wrapped it; `None` in a store that is not encrypted.
pub(crate) fn wrapped_key(view: &dyn View) -> Result<Option<Vec<u8>>> {
    DATA_KEY.get(view, &"data_key".to_owned())
}

pub(crate) fn set_wrapped_key(txn: &mut Txn, wrapped: &Vec<u8>) {
    DATA_KEY.put(txn, &"data_key".to_owned(), wrapped);
}

/// Decrypts one of the `wrapped` copies of the data key. An unencrypted store has none, and gives `None`.
pub(crate) fn unlock(config: &Config, wrapped: &[Vec<u8>]) -> Result<Option<Cipher>> {
    let refuse = |why| Error::new(ErrorKind::PermissionDenied, why);
    match (&config.key, wrapped) {
        (None, []) => Ok(None),
        (Some(_), []) => Err(refuse("the store was made without encryption, and cannot take a key now")),
        (None, _) => Err(key_is_missing()),
        (Some(key), _) => std::iter::once(key)
            .chain(&config.previous_key)
            .find_map(|key| wrapped.iter().find_map(|wrapped| Cipher::unwrap(key, wrapped)))
            .map(Some)
            .ok_or_else(|| refuse("wrong key: the store is encrypted with another")),
    }
}

/// Makes sure that the catalog keeps `cipher` wrapped by the master key of `config`.
pub(crate) fn wrap_with_current_key(txn: &mut Txn, config: &Config, cipher: Option<&Cipher>) -> Result<()> {
    if let Some((key, cipher)) = config.key.as_ref().zip(cipher)
        && wrapped_key(txn)?.is_none_or(|wrapped| Cipher::unwrap(key, &wrapped).is_none())
    {
        set_wrapped_key(txn, &cipher.wrap(key));
    }
    Ok(())
}

pub(crate) fn key_is_missing() -> Error {
    Error::new(ErrorKind::PermissionDenied, "the store is encrypted; give its key file")
}
