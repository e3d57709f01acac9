//! Each user's latest unfinished upload to each name: the one that can be resumed.

use std::time::Duration;

use blobferry_dsi::{Result, StorePath, Unfinished, UploadOptions, WriteMode};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    entry::{ENTRIES, Slot},
    handle::Namespace,
    resolve,
};
use crate::{
    catalog::{Key, Space, Table, Txn, View},
    engine::upload::{UploadId, record},
    errors::is_failure,
};

pub(super) const ATTEMPTS: Table<(Slot, String), Attempt> = Table::new(Space::Attempts);

/// An unfinished upload to a name. The record outlasts the upload's data while the name has an older file,
/// which a client could mistake for the partial upload.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(super) struct Attempt {
    pub(super) upload: UploadId,
    mode: StoredMode,
    size_hint: Option<u64>,
    tag: Option<u64>,
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
enum StoredMode {
    Replace,
    Patch(u64),
    Append,
}

/// Makes `upload` the one to resume at `path`. An earlier one may still be committed.
pub(crate) fn note_attempt(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
    upload: UploadId,
    options: &UploadOptions,
) -> Result<()> {
    let slot = resolve::writable_slot(namespace, txn, path)?;
    drop_attempt(namespace, txn, &slot)?;
    let mode = match options.mode {
        WriteMode::Patch(offset) => StoredMode::Patch(offset),
        WriteMode::Append => StoredMode::Append,
        _ => StoredMode::Replace,
    };
    ATTEMPTS.put(
        txn,
        &attempt_key(namespace, &slot),
        &Attempt { upload, mode, size_hint: options.size_hint, tag: options.tag },
    );
    Ok(())
}

pub(crate) fn unfinished(
    namespace: &Namespace,
    view: &dyn View,
    path: &StorePath,
    expiry: Duration,
) -> Result<Option<(UploadId, Unfinished)>> {
    let slot = match resolve::writable_slot(namespace, view, path) {
        Ok(slot) => slot,
        Err(error) if is_failure(&error) => return Err(error),
        Err(_) => return Ok(None),
    };
    let Some(attempt) = ATTEMPTS.get(view, &attempt_key(namespace, &slot))? else { return Ok(None) };
    let mode = match attempt.mode {
        StoredMode::Replace => WriteMode::Replace,
        StoredMode::Patch(offset) => WriteMode::Patch(offset),
        StoredMode::Append => WriteMode::Append,
    };
    let stored = record::resumable_ranges(view, &attempt.upload, expiry)?;
    Ok(Some((attempt.upload, Unfinished::new(mode, attempt.size_hint, attempt.tag, stored))))
}

/// Forgets `upload`, which is being published, unless a later one has taken its place.
pub(super) fn finish_attempt(
    namespace: &Namespace,
    txn: &mut Txn,
    slot: &Slot,
    upload: UploadId,
) -> Result<()> {
    let key = attempt_key(namespace, slot);
    if ATTEMPTS.get(txn, &key)?.is_some_and(|attempt| attempt.upload == upload) {
        ATTEMPTS.remove(txn, &key);
    }
    Ok(())
}

/// Gives up the user's unfinished upload to `slot`; returns whether there was one.
pub(super) fn drop_attempt(namespace: &Namespace, txn: &mut Txn, slot: &Slot) -> Result<bool> {
    let key = attempt_key(namespace, slot);
    let Some(attempt) = ATTEMPTS.get(txn, &key)? else { return Ok(false) };
    ATTEMPTS.remove(txn, &key);
    record::end_resumability(txn, &attempt.upload).map(|()| true)
}

fn attempt_key(namespace: &Namespace, slot: &Slot) -> (Slot, String) {
    (slot.clone(), namespace.user.name().to_owned())
}

/// Whether the attempt under `key` has lost its data, and its name has no file that could be mistaken for it.
pub(super) fn is_obsolete(view: &dyn View, key: &(Slot, String), attempt: &Attempt) -> Result<bool> {
    Ok(record::UPLOADS.get(view, &attempt.upload)?.is_none() && ENTRIES.get(view, &key.0)?.is_none())
}

/// Gives up every user's unfinished uploads to a slot, or into a folder; returns whether there were any.
pub(super) fn drop_all(txn: &mut Txn, place: &impl Key) -> Result<bool> {
    let attempts = ATTEMPTS.page(txn, place, None, usize::MAX)?;
    for (key, attempt) in &attempts {
        ATTEMPTS.remove(txn, key);
        record::end_resumability(txn, &attempt.upload)?;
    }
    Ok(!attempts.is_empty())
}
