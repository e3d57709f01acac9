//! The records of blobs and versions, and their tables.

use std::{collections::BTreeSet, ops::Range};

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    catalog::{Space, Table},
    encoding::Timestamp,
    engine::tree::Tree,
};

pub(crate) const BLOBS: Table<BlobId, BlobRecord> = Table::new(Space::Blobs);
pub(crate) const VERSIONS: Table<(BlobId, u64), VersionRecord> = Table::new(Space::Versions);
pub(crate) const NOTES: Table<(BlobId, u64), Note> = Table::new(Space::Notes);

/// The number of a blob. It is never used twice in one store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct BlobId(pub u64);

crate::catalog::newtype_key!(BlobId);

#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct BlobRecord {
    /// Who is charged for it.
    pub(crate) account: String,
    /// The highest version number that was ever given out.
    pub(super) numbered: u64,
    /// The highest number that still exists, or 0; it spares a listing one scan for each file.
    pub(super) latest: u64,
    /// How many versions exist, the sum of their sizes, and that of their charges.
    pub(crate) versions: u64,
    pub(crate) logical_bytes: u128,
    pub(crate) charged: u128,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct VersionRecord {
    /// The tree has no extent beyond `size`.
    pub(crate) tree: Tree,
    pub(crate) size: u64,
    pub(crate) time: Timestamp,
    /// The bytes that the account is charged for this version; see [`ledger`](super::ledger).
    pub(super) charge: u64,
}

/// A version's author and message. They are kept apart so that the version's record has a fixed size.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Note {
    pub(crate) author: String,
    pub(crate) message: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Version {
    pub(crate) blob: BlobId,
    pub(crate) number: u64,
    pub(crate) record: VersionRecord,
}

impl Version {
    pub(super) fn from_row(((blob, number), record): ((BlobId, u64), VersionRecord)) -> Self {
        Self { blob, number, record }
    }

    pub(crate) fn content(&self) -> Content {
        Content { tree: self.record.tree, range: 0..self.record.size, is_whole_tree: true }
    }

    /// Returns `range` of this version. A range that ends at `u64::MAX` goes to the version's end.
    pub(crate) fn part(&self, range: Range<u64>) -> Result<Content> {
        let size = self.record.size;
        let range = range.start..if range.end == u64::MAX { size } else { range.end };
        if range.start > range.end || range.end > size {
            let message =
                format!("bytes {}-{} do not lie in the source, which has {size}", range.start, range.end);
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(Content { tree: self.record.tree, range, is_whole_tree: false })
    }
}

/// Bytes that are in the store already: a range of a tree that a version or an upload keeps alive.
#[derive(Clone)]
pub(crate) struct Content {
    pub(crate) tree: Tree,
    pub(crate) range: Range<u64>,
    /// The range starts at 0, and the tree has nothing beyond it.
    pub(crate) is_whole_tree: bool,
}

pub(crate) struct Published {
    pub(crate) version: Version,
    /// The numbers of the spans that should be defragmented.
    pub(crate) fragmented: BTreeSet<u64>,
    /// The replica count that the file's policy asks for, or 0 for the repository's.
    pub(crate) replicas: u8,
}
