//! Giving new content a name.

use std::ops::Range;

use blobferry_chunker::ChunkSize;
use blobferry_dsi::{
    Conflict, Error, ErrorKind, Metadata, Result, StorePath, Terms, UploadOptions, WriteMode,
};

use super::{
    Namespace, account_of,
    entry::{self, DELETED, ENTRIES, Entry, Slot, Target},
    policy,
    resolve::{Found, latest},
    room::Demand,
    shares::Right,
    trash,
};
use crate::{
    catalog::{Txn, View},
    engine::{
        blobs::{BlobId, Content, Note, Published, Version, hints, replication, versions},
        upload::{Plan, UploadId},
    },
};

/// A new version, and the file as it now is.
pub(crate) type Written = (Published, Metadata);

impl Namespace {
    /// Checks that the user may write the file, and also returns whether it exists.
    pub(crate) fn plan_upload(
        &self,
        view: &dyn View,
        path: &StorePath,
        options: &UploadOptions,
    ) -> Result<(Plan, bool)> {
        let (slot, existing) = self.writable_file(view, path, &options.terms)?;
        let start =
            versions::landing_offset(options.mode, existing.map_or(0, |(_, latest)| latest.record.size))?;
        let target = entry::history(view, &slot)?.map_or(Target::Folder(slot.0), Target::File);
        let replicas = policy::in_force(view, target)?.replicas.map_or(0, std::num::NonZero::get);
        Ok((
            Plan {
                start,
                chunk_size: self.chunk_size(view, target)?,
                replicas,
                payer: Some(self.payer(path)),
            },
            existing.is_some(),
        ))
    }

    pub(crate) fn publish_upload(
        &self,
        txn: &mut Txn,
        path: &StorePath,
        upload: UploadId,
        content: &Content,
        options: &UploadOptions,
    ) -> Result<Written> {
        self.finish_attempt(txn, &self.writable_slot(txn, path)?, upload)?;
        self.publish(txn, path, (content, None), options.mode, &options.terms)
    }

    pub(crate) fn clone_file(
        &self,
        txn: &mut Txn,
        source: &StorePath,
        to: &StorePath,
        terms: &Terms,
    ) -> Result<Metadata> {
        let (source, _) = self.readable(txn, source)?;
        let hint = hints::get(txn, source.blob)?;
        let (published, metadata) =
            self.publish(txn, to, (&source.content(), Some(source.blob)), WriteMode::Replace, terms)?;
        if !hint.is_empty() {
            hints::set(txn, published.version.blob, hint)?;
            self.admit(txn, account_of(to), Demand::to_write(published.version.blob))?;
        }
        Ok(metadata)
    }

    /// Also returns how the file is cut.
    pub(crate) fn merge(
        &self,
        txn: &mut Txn,
        (source, range): &(StorePath, Range<u64>),
        to: &StorePath,
        mode: WriteMode,
        terms: &Terms,
    ) -> Result<(Written, ChunkSize)> {
        let (source, _) = self.readable(txn, source)?;
        let written =
            self.publish(txn, to, (&source.part(range.clone())?, Some(source.blob)), mode, terms)?;
        let chunk_size = self.chunk_size(txn, Target::File(written.0.version.blob))?;
        Ok((written, chunk_size))
    }

    pub(crate) fn rollback(
        &self,
        txn: &mut Txn,
        path: &StorePath,
        number: u64,
        terms: &Terms,
    ) -> Result<Metadata> {
        let old = versions::find(txn, self.history(txn, path)?.blob, number)?;
        // The history is there, so what is missing is a folder above it.
        if self.writable_slot(txn, path).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            let why = "the file's folder was removed; make it again with `blobferry mkdir -p`, and then repeat the rollback";
            return Err(Error::new(ErrorKind::NotFound, why));
        }
        Ok(self.publish(txn, path, (&old.content(), Some(old.blob)), WriteMode::Replace, terms)?.1)
    }

    /// Makes the next version of the file at `path`. A deleted file's history goes on, but its
    /// bytes are no base for a patch or an append.
    fn publish(
        &self,
        txn: &mut Txn,
        path: &StorePath,
        (content, origin): (&Content, Option<BlobId>),
        mode: WriteMode,
        terms: &Terms,
    ) -> Result<Written> {
        let (slot, existing) = self.writable_file(txn, path, terms)?;
        let (account, note) =
            (account_of(path), Note { author: self.user.name().to_owned(), message: terms.message.clone() });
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
            entry::occupy(txn, &slot, &entry)?;
            self.admit(txn, account, Demand::to_write(blob))?;
            if let Some(replicas) = policy::in_force(txn, entry.target)?.replicas {
                // Its new packs have the copies; those that it shares may not.
                replication::request(txn, blob, replicas.get(), published.version.number - 1)?;
                published.replicas = replicas.get();
            }
            let metadata = self.describe(path, Found::File(entry, published.version), Right::Write);
            Ok((published, metadata))
        };
        match (txn.attempt(publish), DELETED.get(txn, &slot)?) {
            // Deleting a file must make room, also for one of the same name, unless it is being brought back.
            (Err(error), Some(deleted))
                if error.kind() == ErrorKind::QuotaExceeded
                    && !self.may_yet_find_room()
                    && origin != deleted.entry.blob()
                    && self.owns(account)
                    && trash::may_make_room(txn, &deleted)? =>
            {
                entry::destroy(txn, &slot, deleted.entry.target)?;
                publish(txn)
            }
            (outcome, _) => outcome,
        }
    }

    /// The slot, and the file with its latest version if it exists.
    fn writable_file(
        &self,
        view: &dyn View,
        path: &StorePath,
        terms: &Terms,
    ) -> Result<(Slot, Option<(Entry, Version)>)> {
        let slot = self.writable_slot(view, path)?;
        let existing = match ENTRIES.get(view, &slot)? {
            Some(entry) => Some((entry, latest(view, entry.blob().ok_or(ErrorKind::IsADirectory)?)?)),
            None => None,
        };
        terms.check(existing.map_or(0, |(_, latest)| latest.number))?;
        if let Some(source) = &terms.replaces {
            let identity = |version: Version| (version.blob, version.number);
            if existing.map(|(_, latest)| identity(latest)) != Some(identity(self.readable(view, source)?.0))
            {
                return Err(Error::conflict(
                    Conflict::Precondition,
                    format!("the latest version is not that of {source}"),
                ));
            }
        }
        Ok((slot, existing))
    }
}
