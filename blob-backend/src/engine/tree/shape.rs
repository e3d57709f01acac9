//! The root of a tree, and the range of offsets that each of its levels covers.

use borsh::{BorshDeserialize, BorshSerialize};

use super::node::{Link, NodeId};

/// The bytes that a leaf covers.
pub(crate) const SPAN: u64 = blobferry_chunker::SPAN as u64;
pub(super) const FAN_OUT: u64 = 64;

/// A whole tree. It is no higher than its data needs, so equal layouts give equal trees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Tree {
    /// [`Link::NONE`] in a tree without data; a sentinel keeps the record's size fixed.
    root: Link,
    /// The level of the root; leaves are level 0.
    pub(super) height: u8,
}

impl Tree {
    pub(crate) const EMPTY: Self = Self { root: Link::NONE, height: 0 };

    pub(super) fn new(root: Option<Link>, height: u8) -> Self {
        root.map_or(Self::EMPTY, |root| Self { root, height })
    }

    pub(super) fn link(self) -> Option<Link> {
        Some(self.root).filter(|root| *root != Link::NONE)
    }

    /// See [`Link::weight`].
    pub(crate) fn weight(self) -> u64 {
        self.root.weight
    }

    pub(crate) fn root(self) -> Option<NodeId> {
        self.link().map(|link| link.id)
    }
}

/// The bytes that a node at `level` covers.
pub(super) fn width(level: u8) -> u64 {
    SPAN.saturating_mul(FAN_OUT.saturating_pow(level.into()))
}
