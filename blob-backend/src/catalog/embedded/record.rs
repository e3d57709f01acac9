//! One commit as a record of the log.

use std::collections::BTreeMap;

use blobferry_dsi::Result;

use super::failure::damaged;
use crate::{
    catalog::{key::Key, outbox::Batch, space::Space, txn::Changes},
    encoding::to_bytes,
};

/// A batch and its number in the outbox.
pub(super) type NumberedBatch<'a> = (u64, &'a Batch);

/// Encodes commit `number`. The rows that its batch holds are not repeated.
pub(super) fn encode(number: u64, changes: &Changes, batch: Option<NumberedBatch>) -> Vec<u8> {
    let others = changes.iter().filter(|(space, _)| batch.is_none() || !space.is_journalled());
    to_bytes(&(number, batch, others.map(|(space, rows)| (space.name(), rows)).collect::<Vec<_>>()))
}

/// Returns the commit's number and all its changes, including its row in the outbox.
pub(super) fn decode(record: &[u8]) -> Result<(u64, Changes)> {
    type Tables = Vec<(String, BTreeMap<Vec<u8>, Option<Vec<u8>>>)>;
    let malformed = || damaged("a record of its log is malformed");
    let (number, batch, tables): (u64, Option<(u64, Batch)>, Tables) =
        borsh::from_slice(record).map_err(|_| malformed())?;
    let mut changes = batch.as_ref().map(|(_, batch)| batch.changes()).transpose()?.unwrap_or_default();
    for (name, rows) in tables {
        changes.insert(*Space::ALL.iter().find(|space| space.name() == name).ok_or_else(malformed)?, rows);
    }
    if let Some((number, batch)) = batch {
        changes.entry(Space::Outbox).or_default().insert(number.to_bytes(), Some(batch.0));
    }
    Ok((number, changes))
}
