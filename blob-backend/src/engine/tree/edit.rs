//! Makes new trees from old ones. No edit moves data.

use std::{collections::BTreeMap, ops::Range};

use blobferry_dsi::{Error, ErrorKind, Result};

use super::{
    forest::Forest,
    node::{Extent, Link, Node},
    shape::{FAN_OUT, SPAN, Tree, width},
};

/// Data that moves by a distance that is no multiple of a level's width needs new nodes on that level, all in
/// one transaction. This many leaves cover 16 GiB, and this many of their parents 1 TiB.
const MAX_NEW_NODES_OF_LEVEL: usize = 4096;

struct Splice {
    source: Tree,
    source_start: u64,
    target: Range<u64>,
    /// Counts the new nodes of each level.
    new_nodes: Vec<usize>,
}

impl Splice {
    /// Where the bytes for `range`, a part of the target, come from.
    fn source_of(&self, range: &Range<u64>) -> Range<u64> {
        let map = |offset: u64| offset - self.target.start + self.source_start;
        map(range.start)..map(range.end)
    }

    fn count_new_node(&mut self, level: u8) -> Result<()> {
        let count = &mut self.new_nodes[usize::from(level)];
        *count += 1;
        if *count <= MAX_NEW_NODES_OF_LEVEL {
            return Ok(());
        }
        let (most, unit) = ((width(level) >> 20) * MAX_NEW_NODES_OF_LEVEL as u64 / 1024, width(level) >> 20);
        let message =
            format!("at most {most} GiB of data can move by a distance that is not a multiple of {unit} MiB");
        Err(Error::new(ErrorKind::Invalid, message))
    }
}

/// Returns `base` with `range` of `source`, holes included, laid over it at offset `at`. Subtrees are shared
/// wherever the two are aligned.
pub(crate) fn splice(
    forest: &mut Forest,
    base: Tree,
    at: u64,
    source: Tree,
    range: Range<u64>,
) -> Result<Tree> {
    if range.is_empty() {
        return Ok(base);
    }
    let target = at..at + (range.end - range.start);
    let mut height = base.height;
    while width(height) < target.end {
        height += 1;
    }
    let old_root = forest.subtree(base, height, 0)?;
    let mut splice =
        Splice { source, source_start: range.start, target, new_nodes: vec![0; usize::from(height) + 1] };
    let mut root = rebuild(forest, &mut splice, old_root, height, 0)?;
    while let Some(link) = root
        && let [(0, only_child)] = forest.node(link.id)?.children()
    {
        (root, height) = (Some(*only_child), height - 1);
    }
    Ok(Tree::new(root, height))
}

/// Returns `base` with the content of `range` replaced by `extents`. The range must lie in one span.
pub(crate) fn overwrite(
    forest: &mut Forest,
    base: Tree,
    range: Range<u64>,
    extents: &[Extent],
) -> Result<Tree> {
    let span_start = range.start / SPAN * SPAN;
    let leaf = add_leaf(
        forest,
        range.start / SPAN,
        extents.iter().map(|extent| extent.moved(span_start, 0)).collect(),
    );
    splice(forest, base, range.start, Tree::new(leaf, 0), range.start - span_start..range.end - span_start)
}

fn rebuild(
    forest: &mut Forest,
    splice: &mut Splice,
    old: Option<Link>,
    level: u8,
    start: u64,
) -> Result<Option<Link>> {
    let covered = start..start + width(level);
    let changed = covered.start.max(splice.target.start)..covered.end.min(splice.target.end);
    let source = splice.source_of(&changed);
    if changed == covered && source.start.is_multiple_of(width(level)) {
        return forest.subtree(splice.source, level, source.start);
    }
    if (changed == covered || old.is_none()) && forest.extents(splice.source, source.clone(), 1)?.is_empty() {
        return Ok(None);
    }
    splice.count_new_node(level)?;
    let old = old.map(|link| forest.node(link.id)).transpose()?;
    if level == 0 {
        return rebuild_leaf(forest, splice, old.as_deref().map_or(&[], Node::extents), changed);
    }
    let mut children: BTreeMap<_, _> = old.iter().flat_map(|node| node.children()).copied().collect();
    let child_width = width(level - 1);
    for index in changed.start / child_width..changed.end.div_ceil(child_width) {
        let slot = (index % FAN_OUT) as u8;
        let child = rebuild(forest, splice, children.remove(&slot), level - 1, index * child_width)?;
        children.extend(child.map(|child| (slot, child)));
    }
    Ok(forest.add(Node::inner(children.into_iter().collect())))
}

fn rebuild_leaf(
    forest: &mut Forest,
    splice: &Splice,
    old: &[Extent],
    changed: Range<u64>,
) -> Result<Option<Link>> {
    let span = changed.start / SPAN;
    let within = changed.start - span * SPAN..changed.end - span * SPAN;
    let source = splice.source_of(&changed);
    let incoming = forest.extents(splice.source, source.clone(), usize::MAX)?;
    let incoming = incoming.into_iter().map(|extent| extent.moved(source.start, within.start));
    let kept =
        old.iter().flat_map(|extent| [extent.clip(&(0..within.start)), extent.clip(&(within.end..SPAN))]);
    Ok(add_leaf(forest, span, kept.flatten().chain(incoming).collect()))
}

fn add_leaf(forest: &mut Forest, span: u64, extents: Vec<Extent>) -> Option<Link> {
    let leaf = Node::leaf(extents);
    if leaf.as_ref().is_some_and(Node::is_fragmented) {
        forest.draft.fragmented.insert(span);
    }
    forest.add(leaf)
}
