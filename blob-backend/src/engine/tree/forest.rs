//! Loads the nodes of trees from the catalog, and holds the new nodes that edits make.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Range,
    sync::Arc,
};

use blobferry_dsi::{Error, ErrorKind, Result};

use super::{
    node::{Extent, Link, Node, NodeId},
    shape::{FAN_OUT, SPAN, Tree, width},
};
use crate::catalog::{Space, Table, View};

pub(crate) const NODES: Table<NodeId, Node> = Table::new(Space::Nodes);

/// Nodes that were read are forgotten when there are more than this.
const MAX_CACHED: usize = 64;

/// The trees of one catalog view, and new nodes that are not stored yet.
pub(crate) struct Forest<'a> {
    view: &'a dyn View,
    cached: NodeCache,
    pub(super) draft: Draft,
}

/// Nodes that were read and verified. They never change, so it can outlast a view.
#[derive(Clone, Default)]
pub(crate) struct NodeCache(Arc<parking_lot::Mutex<HashMap<NodeId, Arc<Node>>>>);

/// The nodes that edits have made. [`refs::retain`](super::refs::retain) stores those that the final tree
/// uses.
#[derive(Default)]
pub(crate) struct Draft {
    pub(super) nodes: HashMap<NodeId, Arc<Node>>,
    /// The numbers of the spans whose new leaves should be defragmented.
    pub(crate) fragmented: BTreeSet<u64>,
}

impl<'a> Forest<'a> {
    pub(crate) fn new(view: &'a dyn View) -> Self {
        Self::with_cache(view, NodeCache::default())
    }

    pub(crate) fn with_cache(view: &'a dyn View, cached: NodeCache) -> Self {
        Self { view, cached, draft: Draft::default() }
    }

    pub(crate) fn into_draft(self) -> Draft {
        self.draft
    }

    /// The first `limit` extents in `range`, clipped to it.
    pub(crate) fn extents(&mut self, tree: Tree, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        let mut found = Vec::new();
        let mut pending: Vec<_> = tree.root().map(|root| (root, tree.height, 0)).into_iter().collect();
        while found.len() < limit
            && let Some((id, level, start)) = pending.pop()
        {
            let node = self.node(id)?;
            found.extend(node.extents().iter().filter_map(|extent| extent.moved(0, start).clip(&range)));
            let child_level = level.saturating_sub(1);
            let children = node.children().iter().rev();
            let children = children
                .map(|(slot, child)| (child.id, child_level, start + u64::from(*slot) * width(child_level)));
            pending.extend(
                children.filter(|(_, _, at)| *at < range.end && at + width(child_level) > range.start),
            );
        }
        found.truncate(limit);
        Ok(found)
    }

    /// Whether the leaf of span number `span` should be defragmented.
    pub(crate) fn is_fragmented(&mut self, tree: Tree, span: u64) -> Result<bool> {
        match self.subtree(tree, 0, span * SPAN)? {
            Some(leaf) => Ok(self.node(leaf.id)?.is_fragmented()),
            None => Ok(false),
        }
    }

    /// Returns the node at `level` that covers `offset`. For a level above the root, it adds the nodes in
    /// between.
    pub(super) fn subtree(&mut self, tree: Tree, level: u8, offset: u64) -> Result<Option<Link>> {
        let mut link = tree.link().filter(|_| offset < width(tree.height.max(level)));
        for _ in tree.height..level {
            link = link.and_then(|child| self.add(Node::inner(vec![(0, child)])));
        }
        for child_level in (level..tree.height).rev() {
            let Some(parent) = link else { break };
            link = self.node(parent.id)?.child(offset / width(child_level) % FAN_OUT);
        }
        Ok(link)
    }

    pub(super) fn add(&mut self, node: Option<Node>) -> Option<Link> {
        let node = node?;
        let link = node.link();
        self.draft.nodes.insert(link.id, Arc::new(node));
        Some(link)
    }

    pub(super) fn node(&mut self, id: NodeId) -> Result<Arc<Node>> {
        if let Some(node) =
            self.draft.nodes.get(&id).cloned().or_else(|| self.cached.0.lock().get(&id).cloned())
        {
            return Ok(node);
        }
        let node = Arc::new(load(self.view, id)?);
        let mut cached = self.cached.0.lock();
        if cached.len() >= MAX_CACHED {
            cached.clear();
        }
        cached.insert(id, node.clone());
        Ok(node)
    }
}

/// Reads a node and verifies it against its name.
pub(super) fn load(view: &dyn View, id: NodeId) -> Result<Node> {
    Some(NODES.require(view, &id)?)
        .filter(|node| node.id() == id)
        .ok_or_else(|| Error::new(ErrorKind::Damaged, format!("tree node {id} does not match its checksum")))
}
