//! Defines the stored form of tree nodes.

use std::{collections::BTreeSet, fmt, ops::Range};

use blobferry_chunker::BLOCK;
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{encoding, engine::packs::ChunkRef};

/// A leaf is defragmented if it has more than this many extents shorter than a block. Longer ones need no
/// limit, since a span has room for only 1,024.
const MAX_SHORT_EXTENTS: usize = 128;

/// The BLAKE3 hash of a node's stored bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(crate) struct NodeId(pub(crate) [u8; 32]);

crate::catalog::newtype_key!(NodeId);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        blake3::Hash::from(self.0).fmt(f)
    }
}

/// A reference to a subtree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Link {
    pub(super) id: NodeId,
    /// The lengths of the chunks below, each counted once in every leaf that uses it.
    pub(super) weight: u64,
}

impl Link {
    pub(super) const NONE: Self = Self { id: NodeId([0; 32]), weight: 0 };
}

/// A part of a chunk at a place in a blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub(crate) struct Extent {
    /// In a stored leaf this counts from the start of the span; everywhere else, from the start of the blob.
    pub(crate) start: u64,
    pub(crate) length: u32,
    pub(crate) chunk: ChunkRef,
    pub(crate) offset_in_chunk: u32,
}

impl Extent {
    pub(crate) fn whole(start: u64, chunk: ChunkRef) -> Self {
        Self { start, length: chunk.length, chunk, offset_in_chunk: 0 }
    }

    pub(crate) fn range(&self) -> Range<u64> {
        self.start..self.start + u64::from(self.length)
    }

    /// The part that lies in `range`.
    pub(crate) fn clip(self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.range().end.min(range.end));
        (start < end).then(|| Self {
            start,
            length: (end - start) as u32,
            offset_in_chunk: self.offset_in_chunk + (start - self.start) as u32,
            ..self
        })
    }

    /// Returns the extent shifted so that offset `from` becomes offset `to`.
    pub(crate) fn moved(self, from: u64, to: u64) -> Self {
        Self { start: self.start + to - from, ..self }
    }

    fn is_continued_by(&self, next: &Self) -> bool {
        self.chunk == next.chunk
            && self.range().end == next.start
            && self.offset_in_chunk + self.length == next.offset_in_chunk
    }
}

/// A leaf or an inner node. Neither is ever empty.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum Node {
    /// Extents in order, without overlap.
    Leaf(Vec<Extent>),
    /// The children that exist, by ascending slot.
    Inner(Vec<(u8, Link)>),
}

impl Node {
    /// Sorts the extents, and joins those that continue each other.
    pub(super) fn leaf(mut extents: Vec<Extent>) -> Option<Self> {
        extents.sort_unstable_by_key(|extent| extent.start);
        extents.dedup_by(|next, previous| {
            let joins = previous.is_continued_by(next);
            if joins {
                previous.length += next.length;
            }
            joins
        });
        (!extents.is_empty()).then_some(Self::Leaf(extents))
    }

    pub(super) fn inner(children: Vec<(u8, Link)>) -> Option<Self> {
        (!children.is_empty()).then_some(Self::Inner(children))
    }

    pub(crate) fn id(&self) -> NodeId {
        NodeId(blake3::hash(&encoding::to_bytes(self)).into())
    }

    pub(super) fn link(&self) -> Link {
        let of_chunks = self.chunks().into_iter().map(|chunk| u64::from(chunk.length));
        Link {
            id: self.id(),
            weight: of_chunks.chain(self.children().iter().map(|(_, child)| child.weight)).sum(),
        }
    }

    pub(super) fn extents(&self) -> &[Extent] {
        match self {
            Self::Leaf(extents) => extents,
            Self::Inner(_) => &[],
        }
    }

    pub(super) fn children(&self) -> &[(u8, Link)] {
        match self {
            Self::Leaf(_) => &[],
            Self::Inner(children) => children,
        }
    }

    pub(crate) fn child_ids(&self) -> impl Iterator<Item = NodeId> {
        self.children().iter().map(|(_, child)| child.id)
    }

    pub(super) fn child(&self, slot: u64) -> Option<Link> {
        self.children().iter().find(|(at, _)| u64::from(*at) == slot).map(|(_, child)| *child)
    }

    /// Returns the distinct chunks of a leaf, which holds one reference to each.
    pub(crate) fn chunks(&self) -> BTreeSet<ChunkRef> {
        self.extents().iter().map(|extent| extent.chunk).collect()
    }

    pub(super) fn is_fragmented(&self) -> bool {
        self.extents().iter().filter(|extent| (extent.length as usize) < BLOCK).count() > MAX_SHORT_EXTENTS
    }
}
