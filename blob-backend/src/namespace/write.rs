//! Publishes uploads, clones, merges and rollbacks as the next version of a file.

use std::ops::Range;

use blobferry_chunker::ChunkSize;
use blobferry_dsi::{
    Conflict, Error, ErrorKind, Metadata, Result, StorePath, Terms, UploadOptions, WriteMode,
};

use super::{
    accounts::account_of,
    attempts,
    entry::{self, DELETED, ENTRIES, Entry, Slot, Target},
    handle::Namespace,
    history, make_room, policy, quota,
    resolve::{self, Resolved, latest},
    rights::Right,
    rules,
    shortfall::Demand,
    slots, trash,
};
use crate::{
    catalog::{Txn, View},
    engine::{
        blobs::{BlobId, Content, Note, Published, Version, hints, replication, versions},
        upload::{UploadId, UploadPlan},
    },
};

/// A new version, and the file as it now is.
pub(crate) type Written = (Published, Metadata);

/// Checks that the user may write the file, and also returns whether it exists.
pub(crate) fn plan_upload(
    namespace: &Namespace,
    view: &dyn View,
    path: &StorePath,
    options: &UploadOptions,
) -> Result<(UploadPlan, bool)> {
    let (slot, existing) = writable_file(namespace, view, path, &options.terms)?;
    let start = versions::landing_offset(options.mode, existing.map_or(0, |(_, latest)| latest.record.size))?;
    let target = entry::history(view, &slot)?.map_or(Target::Folder(slot.0), Target::File);
    let replicas = rules::in_force(view, target)?.replicas.map_or(0, std::num::NonZero::get);
    Ok((
        UploadPlan {
            start,
            chunk_size: policy::chunk_size(namespace, view, target)?,
            replicas,
            payer: Some(quota::payer(namespace, path)),
            is_resumable: true,
        },
        existing.is_some(),
    ))
}

pub(crate) fn publish_upload(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
    upload: UploadId,
    content: &Content,
    options: &UploadOptions,
) -> Result<Written> {
    attempts::finish_attempt(namespace, txn, &resolve::writable_slot(namespace, txn, path)?, upload)?;
    publish(namespace, txn, path, (content, None), options.mode, &options.terms)
}

/// Publishes an upload that was never noted as an attempt, and ends the user's last one.
pub(crate) fn publish_put(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
    content: &Content,
    options: &UploadOptions,
) -> Result<Written> {
    attempts::drop_attempt(namespace, txn, &resolve::writable_slot(namespace, txn, path)?)?;
    publish(namespace, txn, path, (content, None), options.mode, &options.terms)
}

pub(crate) fn clone_file(
    namespace: &Namespace,
    txn: &mut Txn,
    source: &StorePath,
    to: &StorePath,
    terms: &Terms,
) -> Result<Metadata> {
    let (source, _) = resolve::readable(namespace, txn, source)?;
    let hint = hints::get(txn, source.blob)?;
    let (published, metadata) =
        publish(namespace, txn, to, (&source.content(), Some(source.blob)), WriteMode::Replace, terms)?;
    if !hint.is_empty() {
        hints::set(txn, published.version.blob, hint)?;
        make_room::enforce_quota(namespace, txn, account_of(to), Demand::to_write(published.version.blob))?;
    }
    Ok(metadata)
}

/// Writes a range of `source` into the file `to`. Also returns that file's chunk size.
pub(crate) fn merge(
    namespace: &Namespace,
    txn: &mut Txn,
    (source, range): &(StorePath, Range<u64>),
    to: &StorePath,
    mode: WriteMode,
    terms: &Terms,
) -> Result<(Written, ChunkSize)> {
    let (source, _) = resolve::readable(namespace, txn, source)?;
    let written =
        publish(namespace, txn, to, (&source.part(range.clone())?, Some(source.blob)), mode, terms)?;
    let chunk_size = policy::chunk_size(namespace, txn, Target::File(written.0.version.blob))?;
    Ok((written, chunk_size))
}

pub(crate) fn rollback(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
    number: u64,
    terms: &Terms,
) -> Result<Metadata> {
    let old = versions::find(txn, history::history(namespace, txn, path)?.blob, number)?;
    // The history is there, so what is missing is a folder above it.
    if resolve::writable_slot(namespace, txn, path).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        let why = "the file's folder was removed; make it again with `blobferry mkdir -p`, and then repeat the rollback";
        return Err(Error::new(ErrorKind::NotFound, why));
    }
    Ok(publish(namespace, txn, path, (&old.content(), Some(old.blob)), WriteMode::Replace, terms)?.1)
}

/// Makes the next version of the file at `path`. A deleted file's history goes on, but its
/// bytes are no base for a patch or an append.
fn publish(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
    (content, origin): (&Content, Option<BlobId>),
    mode: WriteMode,
    terms: &Terms,
) -> Result<Written> {
    let (slot, existing) = writable_file(namespace, txn, path, terms)?;
    let (account, note) =
        (account_of(path), Note { author: namespace.user.name().to_owned(), message: terms.message.clone() });
    let publish = |txn: &mut Txn| {
        let blob = match entry::history(txn, &slot)? {
            Some(blob) => blob,
            None => versions::create(txn, account)?,
        };
        let mut published =
            versions::publish(txn, blob, existing.map(|(_, latest)| latest), content, mode, &note)?;
        let modified = published.version.record.time;
        let entry = existing
            .map_or(Entry::new(Target::File(blob), modified), |(entry, _)| Entry { modified, ..entry });
        slots::occupy(txn, &slot, &entry)?;
        make_room::enforce_quota(namespace, txn, account, Demand::to_write(blob))?;
        if let Some(replicas) = rules::in_force(txn, entry.target)?.replicas {
            // The version's new packs have enough copies, but those that it shares with other files may not.
            replication::request(txn, blob, replicas.get(), published.version.number - 1)?;
            published.replicas = replicas.get();
        }
        let metadata = resolve::describe(path, Resolved::File(entry, published.version), Right::Write);
        Ok((published, metadata))
    };
    match (txn.attempt(publish), DELETED.get(txn, &slot)?) {
        // A deleted file of the same name is purged if that makes the new one fit, unless it is the source of
        // the new content.
        (Err(error), Some(deleted))
            if error.kind() == ErrorKind::QuotaExceeded
                && !make_room::may_yet_find_room(namespace)
                && origin != deleted.entry.blob()
                && namespace.owns(account)
                && trash::may_make_room(txn, &deleted)? =>
        {
            slots::destroy(txn, &slot, deleted.entry.target)?;
            publish(txn)
        }
        (outcome, _) => outcome,
    }
}

/// The slot, and the file with its latest version if it exists.
fn writable_file(
    namespace: &Namespace,
    view: &dyn View,
    path: &StorePath,
    terms: &Terms,
) -> Result<(Slot, Option<(Entry, Version)>)> {
    let slot = resolve::writable_slot(namespace, view, path)?;
    let existing = match ENTRIES.get(view, &slot)? {
        Some(entry) => Some((entry, latest(view, entry.blob().ok_or(ErrorKind::IsADirectory)?)?)),
        None => None,
    };
    terms.check(existing.map_or(0, |(_, latest)| latest.number))?;
    if let Some(source) = &terms.replaces {
        let identity = |version: Version| (version.blob, version.number);
        if existing.map(|(_, latest)| identity(latest))
            != Some(identity(resolve::readable(namespace, view, source)?.0))
        {
            return Err(Error::conflict(
                Conflict::Precondition,
                format!("the latest version is not that of {source}"),
            ));
        }
    }
    Ok((slot, existing))
}
