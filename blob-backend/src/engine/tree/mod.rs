//! The segment tree, which maps the offsets of a version to chunks.
//!
//! Nodes are immutable and named by their hash, so versions and clones share whole subtrees.
//! A leaf covers one span; an absent subtree is a hole.

pub(crate) mod compare;
pub(crate) mod edit;
pub(crate) mod forest;
mod node;
mod pins;
pub(crate) mod refs;
pub(crate) mod shape;

pub(crate) use forest::{Draft, Forest, NodeCache};
pub(crate) use node::{Extent, NodeId};
pub(crate) use pins::{Pin, Pins};
pub(crate) use shape::Tree;
