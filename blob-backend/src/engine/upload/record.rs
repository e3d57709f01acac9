//! The catalog's record of an unfinished upload, which holds a tree that no version names yet.

use std::{collections::BTreeSet, ops::Range, time::Duration};

use blobferry_dsi::{ByteRanges, Conflict, Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{plan::UploadPlan, work::Run};
use crate::{
    catalog::{Space, Table, Txn, View},
    encoding::Timestamp,
    engine::{
        blobs::ledger,
        packs::chunk_index,
        tree::{Extent, Forest, Tree, edit, refs},
    },
    random::random_bytes,
};

pub(crate) const UPLOADS: Table<UploadId, UploadRecord> = Table::new(Space::Uploads);

const MAX_RANGES: usize = 65_536;

/// A range in one span, and the extents that it is to hold.
type Part = (Range<u64>, Vec<Extent>);

/// It is random and not counted, since the commit that first names it may be undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(crate) struct UploadId([u8; 16]);

crate::catalog::newtype_key!(UploadId);

/// One handle's right to add to an upload. A later claim ends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct UploadClaim {
    pub(super) upload: UploadId,
    pub(super) holder: [u8; 8],
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct UploadRecord {
    holder: [u8; 8],
    pub(super) tree: Tree,
    /// Where the upload's first byte lies in `tree`: where it is expected to land, so that
    /// publishing shares subtrees.
    pub(super) start: u64,
    /// The ranges that `tree` holds completely, counted from `start`. Elsewhere it may hold some chunks only.
    stored: Vec<Range<u64>>,
    /// Whether it is kept when its handle is gone.
    resumable: bool,
    touched: Timestamp,
    pub(crate) account: Option<String>,
    /// What the account is charged for it now.
    pub(crate) charged: u64,
    /// The lengths of the extents that count as stored. Unlike the tree's weight, this does not
    /// show which chunks the store had already.
    data_bytes: u64,
}

impl UploadRecord {
    pub(crate) fn tree(&self) -> Tree {
        self.tree
    }

    pub(crate) fn claim(&self, upload: UploadId) -> UploadClaim {
        UploadClaim { upload, holder: self.holder }
    }

    pub(crate) fn can_resume(&self, now: Timestamp, expiry: Duration) -> bool {
        self.resumable && now.since(self.touched) < expiry
    }

    /// Returns the stored ranges with these ranges of the tree added. Fails if one is stored already.
    fn stored_with<'a>(&self, ranges: impl Iterator<Item = &'a Range<u64>>) -> Result<ByteRanges> {
        let mut stored = self.stored();
        for range in ranges.map(|range| range.start - self.start..range.end - self.start) {
            if stored.overlaps(&range) {
                return Err(overlap(&range));
            }
            stored.insert(range);
        }
        if stored.len() > MAX_RANGES {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("the data is scattered over more than {MAX_RANGES} ranges"),
            ));
        }
        Ok(stored)
    }

    pub(crate) fn stored(&self) -> ByteRanges {
        self.stored.iter().filter(|range| !range.is_empty()).cloned().collect()
    }
}

impl UploadClaim {
    pub(super) fn random() -> Self {
        Self { upload: UploadId(random_bytes()), holder: random_bytes() }
    }

    pub(super) fn create(&self, txn: &mut Txn, plan: &UploadPlan) {
        let record = UploadRecord {
            holder: self.holder,
            tree: Tree::EMPTY,
            start: plan.start,
            stored: Vec::new(),
            resumable: plan.is_resumable,
            account: plan.payer.as_ref().map(|payer| payer.account.clone()),
            charged: 0,
            data_bytes: 0,
            touched: txn.now(),
        };
        UPLOADS.put(txn, &self.upload, &record);
    }

    /// Takes an upload over, keeping only `kept` of it. Returns where its first byte lies.
    pub(super) fn take_over(&self, txn: &mut Txn, kept: &ByteRanges) -> Result<u64> {
        let found = UPLOADS.get(txn, &self.upload)?.filter(|record| record.resumable).ok_or_else(expired)?;
        let mut forest = Forest::new(txn);
        let keep = |tree, range: &Range<u64>| {
            let range = found.start + range.start..found.start + range.end;
            edit::splice(&mut forest, tree, range.start, found.tree, range)
        };
        let tree = kept.iter().try_fold(Tree::EMPTY, keep)?;
        let draft = forest.into_draft();
        refs::retain(txn, tree, &draft)?;
        refs::release_later(txn, found.tree)?;
        let record = UploadRecord {
            holder: self.holder,
            tree,
            data_bytes: found.data_bytes.min(tree.weight()),
            stored: kept.iter().cloned().collect(),
            touched: txn.now(),
            ..found
        };
        UPLOADS.put(txn, &self.upload, &record);
        Ok(record.start)
    }

    /// Makes the upload not resumable, so that it is discarded. Fails if another handle has taken it over.
    pub(super) fn give_up(&self, txn: &mut Txn) -> Result<()> {
        self.load(txn)?;
        end_resumability(txn, &self.upload)
    }

    /// Lays `runs`, whose packs are durable, over the upload's tree, and counts them as stored.
    /// Also returns the spans that this has left fragmented.
    pub(super) fn attach(&self, txn: &mut Txn, runs: &[Run]) -> Result<(UploadRecord, BTreeSet<u64>)> {
        let mut record = self.load(txn)?;
        chunk_index::set_damaged(
            txn,
            &Vec::from_iter(runs.iter().flat_map(|run| run.replaced.clone())),
            true,
        )?;
        chunk_index::insert_new(txn, runs.iter().flat_map(|run| &run.new_chunks))?;
        let mut data_bytes =
            runs.iter().flat_map(|run| &run.extents).map(|extent| u64::from(extent.length)).sum::<u64>();
        let fragmented = edit_tree(txn, &mut record, |forest, mut tree| {
            for run in runs {
                tree = match run.shared_from {
                    None => edit::overwrite(forest, tree, run.range.clone(), &run.extents)?,
                    Some((source, from)) => {
                        let range = from..from + (run.range.end - run.range.start);
                        data_bytes +=
                            edit::splice(forest, Tree::EMPTY, from, source, range.clone())?.weight();
                        edit::splice(forest, tree, run.range.start, source, range)?
                    }
                };
            }
            Ok(tree)
        })?;
        record.data_bytes += data_bytes;
        record.stored = record.stored_with(runs.iter().map(|run| &run.range))?.into_iter().collect();
        if !runs.is_empty() {
            record.touched = txn.now();
        }
        if !runs.is_empty() || record.charged != record.data_bytes {
            charge(txn, &record, record.data_bytes)?;
            record.charged = record.data_bytes;
            UPLOADS.put(txn, &self.upload, &record);
        }
        Ok((record, fragmented))
    }

    /// Confirms dedup hits by taking references to them. Returns `false`, and
    /// changes nothing, if one has been freed or found damaged since it was looked up.
    pub(super) fn hold_hits(&self, txn: &mut Txn, parts: &[Part]) -> Result<bool> {
        let mut record = self.load(txn)?;
        record.stored_with(parts.iter().map(|(range, _)| range))?;
        let hits = parts.iter().flat_map(|(_, hits)| hits);
        if chunk_index::are_stored(txn, hits.map(|hit| &hit.chunk.id))?.contains(&false) {
            return Ok(false);
        }
        edit_tree(txn, &mut record, |forest, tree| {
            parts
                .iter()
                .try_fold(tree, |tree, (range, hits)| edit::overwrite(forest, tree, range.clone(), hits))
        })?;
        UPLOADS.put(txn, &self.upload, &record);
        Ok(true)
    }

    /// Removes the record of an upload that has been published.
    pub(super) fn remove(&self, txn: &mut Txn, record: &UploadRecord) -> Result<()> {
        UPLOADS.remove(txn, &self.upload);
        refs::release_now(txn, record.tree)
    }

    pub(super) fn load(&self, view: &dyn View) -> Result<UploadRecord> {
        let record = UPLOADS.get(view, &self.upload)?.ok_or_else(expired)?;
        if record.holder != self.holder {
            return Err(Error::conflict(Conflict::Busy, "the upload was resumed on another connection"));
        }
        Ok(record)
    }
}

pub(super) fn overlap(range: &Range<u64>) -> Error {
    Error::new(
        ErrorKind::Invalid,
        format!("bytes {}-{} overlap bytes that were sent before", range.start, range.end),
    )
}

fn expired() -> Error {
    Error::conflict(Conflict::Precondition, "the upload has expired; send the whole file")
}

/// Returns the ranges that a resume of the upload can keep.
pub(crate) fn resumable_ranges(view: &dyn View, id: &UploadId, expiry: Duration) -> Result<ByteRanges> {
    Ok(UPLOADS
        .get(view, id)?
        .filter(|record| record.can_resume(view.now(), expiry))
        .map(|record| record.stored())
        .unwrap_or_default())
}

/// Lets the collector discard the upload as soon as it has no handle, and lifts its charge. A handle that
/// goes on writing is charged again.
pub(crate) fn end_resumability(txn: &mut Txn, id: &UploadId) -> Result<()> {
    if let Some(record) = UPLOADS.get(txn, id)? {
        uncharge(txn, &record)?;
        UPLOADS.put(txn, id, &UploadRecord { resumable: false, charged: 0, ..record });
    }
    Ok(())
}

/// Replaces the upload's tree by the result of `change`. Returns the spans left fragmented.
fn edit_tree(
    txn: &mut Txn,
    record: &mut UploadRecord,
    change: impl FnOnce(&mut Forest, Tree) -> Result<Tree>,
) -> Result<BTreeSet<u64>> {
    let old = record.tree;
    let mut forest = Forest::new(txn);
    record.tree = change(&mut forest, old)?;
    let draft = forest.into_draft();
    if record.tree != old {
        refs::retain(txn, record.tree, &draft)?;
        refs::release_now(txn, old)?;
    }
    Ok(draft.fragmented)
}

/// Discards an upload, unless its record has changed since it was `seen`.
pub(crate) fn discard_if_unchanged(txn: &mut Txn, id: &UploadId, seen: &UploadRecord) -> Result<()> {
    if UPLOADS.get(txn, id)?.as_ref() != Some(seen) {
        return Ok(());
    }
    UPLOADS.remove(txn, id);
    uncharge(txn, seen)?;
    refs::release_later(txn, seen.tree)
}

/// Lifts the upload's charge from its account. The caller must remove the record, or set its `charged` to 0.
pub(super) fn uncharge(txn: &mut Txn, record: &UploadRecord) -> Result<()> {
    charge(txn, record, 0)
}

fn charge(txn: &mut Txn, record: &UploadRecord, bytes: u64) -> Result<()> {
    record
        .account
        .as_ref()
        .map_or(Ok(()), |account| ledger::adjust_charge(txn, account, record.charged.into(), bytes.into()))
}
