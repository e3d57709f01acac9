//! The version manager: it numbers and publishes versions, each in one short transaction.

use blobferry_dsi::{Error, ErrorKind, FileStatus, MAX_FILE_SIZE, Result, VersionInfo, WriteMode};

use super::{
    content_index, ledger,
    records::{BLOBS, BlobId, BlobRecord, Content, NOTES, Note, Published, VERSIONS, Version, VersionRecord},
};
use crate::{
    catalog::{Txn, View},
    engine::{
        repository::Counter,
        tree::{Draft, Forest, Tree, compare, edit, refs},
    },
};

/// Makes a blob that has no version yet.
pub(crate) fn create(txn: &mut Txn, account: &str) -> Result<BlobId> {
    let blob = BlobId(Counter::Blobs.take_from_block(txn)?);
    BLOBS.put(txn, &blob, &BlobRecord { account: account.to_owned(), ..BlobRecord::default() });
    Ok(blob)
}

/// Keeps restored blobs from reusing the version numbers that their `later` records had given out.
pub(crate) fn skip_numbers_of(txn: &mut Txn, later: &[(BlobId, Option<BlobRecord>)]) -> Result<()> {
    for ((blob, later), record) in later.iter().zip(BLOBS.get_many(txn, later.iter().map(|(blob, _)| blob))?)
    {
        if let Some((later, record)) =
            later.as_ref().zip(record).filter(|(later, now)| later.numbered > now.numbered)
        {
            BLOBS.put(txn, blob, &BlobRecord { numbered: later.numbered, ..record });
        }
    }
    Ok(())
}

pub(crate) fn get(view: &dyn View, blob: BlobId, number: u64) -> Result<Option<Version>> {
    Ok(VERSIONS.get(view, &(blob, number))?.map(|record| Version { blob, number, record }))
}

/// Like `get`, but a missing version is an error for the user.
pub(crate) fn find(view: &dyn View, blob: BlobId, number: u64) -> Result<Version> {
    get(view, blob, number)?
        .ok_or_else(|| Error::new(ErrorKind::NotFound, format!("there is no version {number}")))
}

pub(crate) fn latest(view: &dyn View, blob: BlobId) -> Result<Option<Version>> {
    Ok(VERSIONS.last(view, &blob, None)?.map(Version::from_row))
}

pub(crate) fn latest_of_many(view: &dyn View, blobs: &[BlobId]) -> Result<Vec<Option<Version>>> {
    let keys: Vec<_> = blobs
        .iter()
        .zip(BLOBS.require_many(view, blobs)?)
        .map(|(&blob, record)| (blob, record.latest))
        .collect();
    let existing: Vec<_> = keys.iter().copied().filter(|(_, number)| *number > 0).collect();
    let mut records = VERSIONS.require_many(view, &existing)?.into_iter();
    let mut version = |blob, number| records.next().map(|record| Version { blob, number, record });
    Ok(keys.into_iter().map(|(blob, number)| if number > 0 { version(blob, number) } else { None }).collect())
}

/// Up to `limit` versions with numbers above `after`, oldest first.
pub(crate) fn page(view: &dyn View, blob: BlobId, after: u64, limit: usize) -> Result<Vec<Version>> {
    Ok(VERSIONS.page(view, &blob, Some(&(blob, after)), limit)?.into_iter().map(Version::from_row).collect())
}

/// Like `page`, in the form that users see.
pub(crate) fn describe_page(
    view: &dyn View,
    blob: BlobId,
    after: u64,
    limit: usize,
) -> Result<Vec<VersionInfo>> {
    let page = page(view, blob, after, limit)?;
    let notes =
        NOTES.require_many(view, &page.iter().map(|version| (blob, version.number)).collect::<Vec<_>>())?;
    Ok(page.iter().zip(notes).map(|(version, note)| describe(version, note)).collect())
}

pub(crate) fn status(view: &dyn View, latest: &Version) -> Result<FileStatus> {
    let blob = BLOBS.require(view, &latest.blob)?;
    Ok(FileStatus::new(
        describe(latest, note(view, latest)?),
        blob.versions,
        blob.charged.try_into().unwrap_or(u64::MAX),
    ))
}

pub(crate) fn describe(version: &Version, note: Note) -> VersionInfo {
    VersionInfo::new(
        version.number,
        version.record.size,
        version.record.time.into(),
        note.author,
        note.message,
    )
}

pub(crate) fn note(view: &dyn View, version: &Version) -> Result<Note> {
    NOTES.require(view, &(version.blob, version.number))
}

/// Publishes the next version of `blob`, made by writing `content` over `base` as `mode` says.
pub(crate) fn publish(
    txn: &mut Txn,
    blob: BlobId,
    base: Option<Version>,
    content: &Content,
    mode: WriteMode,
    note: &Note,
) -> Result<Published> {
    let base = base.filter(|_| mode != WriteMode::Replace);
    let (base_tree, base_size) = base.map_or((Tree::EMPTY, 0), |base| (base.record.tree, base.record.size));
    let at = landing_offset(mode, base_size)?;
    let end = checked_end(at, content.range.end - content.range.start)?;

    let mut forest = Forest::new(txn);
    let tree = if content.is_whole_tree && mode == WriteMode::Replace {
        content.tree
    } else {
        edit::splice(&mut forest, base_tree, at, content.tree, content.range.clone())?
    };
    let draft = forest.into_draft();
    refs::retain(txn, tree, &draft)?;

    let mut record = BLOBS.require(txn, &blob)?;
    let number = record.numbered + 1;
    let size = end.max(base_size);
    let version = Version { blob, number, record: VersionRecord { tree, size, time: txn.now(), charge: 0 } };
    (record.numbered, record.latest) = (number, number);
    record.versions += 1;
    record.logical_bytes += u128::from(size);
    NOTES.put(txn, &(blob, number), note);
    let version = store_with_charge(txn, &mut record, version)?;
    BLOBS.put(txn, &blob, &record);
    Ok(Published { version, fragmented: draft.fragmented, replicas: 0 })
}

/// Where `mode` puts the first byte in a blob of `size` bytes.
pub(crate) fn landing_offset(mode: WriteMode, size: u64) -> Result<u64> {
    match mode {
        WriteMode::Replace => Ok(0),
        WriteMode::Patch(offset) => checked_end(offset, 0),
        WriteMode::Append => Ok(size),
        _ => Err(Error::new(ErrorKind::Unsupported, format!("the blob store cannot write in mode {mode:?}"))),
    }
}

pub(crate) fn checked_end(offset: u64, length: u64) -> Result<u64> {
    offset.checked_add(length).filter(|end| *end <= MAX_FILE_SIZE).ok_or_else(|| {
        Error::new(
            ErrorKind::Invalid,
            format!("the data would end beyond the largest file, {MAX_FILE_SIZE} bytes"),
        )
    })
}

/// Gives the `latest` version of a blob another tree with the same bytes.
pub(crate) fn replace_tree(txn: &mut Txn, latest: &Version, tree: Tree, draft: &Draft) -> Result<()> {
    refs::retain(txn, tree, draft)?;
    refs::release_later(txn, latest.record.tree)?;
    let mut record = BLOBS.require(txn, &latest.blob)?;
    content_index::remove(txn, &record.account, latest);
    store_with_charge(
        txn,
        &mut record,
        Version { record: VersionRecord { tree, ..latest.record }, ..*latest },
    )?;
    BLOBS.put(txn, &latest.blob, &record);
    Ok(())
}

/// Moves the blob and its charge to another account.
pub(crate) fn transfer(txn: &mut Txn, blob: BlobId, account: &str) -> Result<()> {
    let record = BLOBS.require(txn, &blob)?;
    ledger::adjust_charge(txn, &record.account, record.charged, 0)?;
    ledger::adjust_charge(txn, account, 0, record.charged)?;
    for version in page(txn, blob, 0, usize::MAX)? {
        content_index::remove(txn, &record.account, &version);
        content_index::add(txn, account, &version);
    }
    BLOBS.put(txn, &blob, &BlobRecord { account: account.to_owned(), ..record });
    Ok(())
}

/// Stores `version`, charged against the version that is now before it. The caller stores `blob`.
pub(super) fn store_with_charge(
    txn: &mut Txn,
    blob: &mut BlobRecord,
    mut version: Version,
) -> Result<Version> {
    let key = (version.blob, version.number);
    let before = if version.number > 1 { VERSIONS.last(txn, &version.blob, Some(&key))? } else { None };
    let before = before.map_or(Tree::EMPTY, |(_, before)| before.tree);
    let weight = match compare::weight_beyond(&mut Forest::new(txn), version.record.tree, before) {
        // A damaged earlier version must not stop the upload or the deletion that replaces it.
        Err(error) if error.kind() == ErrorKind::Damaged => version.record.tree.weight(),
        weight => weight?,
    };
    let (old, new) = (version.record.charge.into(), weight + ledger::VERSION_OVERHEAD);
    ledger::adjust_charge(txn, &blob.account, old, new.into())?;
    blob.charged = (blob.charged + u128::from(new)).saturating_sub(old);
    version.record.charge = new;
    VERSIONS.put(txn, &key, &version.record);
    content_index::add(txn, &blob.account, &version);
    Ok(version)
}
