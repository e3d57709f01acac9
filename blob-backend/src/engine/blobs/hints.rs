//! Stores a blob's read-ahead hint: opaque bytes from clients, which are charged like its data.

use blobferry_dsi::{Error, ErrorKind, MAX_HINT_LEN, Result};

use super::{
    ledger,
    records::{BLOBS, BlobId},
};
use crate::catalog::{Space, Table, Txn, View};

pub(super) const HINTS: Table<BlobId, Vec<u8>> = Table::new(Space::Hints);

pub(crate) fn get(view: &dyn View, blob: BlobId) -> Result<Vec<u8>> {
    Ok(HINTS.get(view, &blob)?.unwrap_or_default())
}

pub(crate) fn set(txn: &mut Txn, blob: BlobId, hint: Vec<u8>) -> Result<()> {
    if hint.len() > MAX_HINT_LEN {
        return Err(Error::new(ErrorKind::Invalid, format!("a hint is limited to {MAX_HINT_LEN} bytes")));
    }
    let (mut record, old, new) =
        (BLOBS.require(txn, &blob)?, get(txn, blob)?.len() as u128, hint.len() as u128);
    ledger::adjust_charge(txn, &record.account, old, new)?;
    record.charged = (record.charged + new).saturating_sub(old);
    BLOBS.put(txn, &blob, &record);
    if hint.is_empty() {
        HINTS.remove(txn, &blob)
    } else {
        HINTS.put(txn, &blob, &hint)
    }
    Ok(())
}
