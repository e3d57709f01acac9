//! Compares two trees, at a cost in proportion to their difference.

use std::ops::{ControlFlow, Range};

use blobferry_dsi::{ByteRanges, Result};

use super::{
    forest::Forest,
    node::{Extent, Link, Node},
    shape::{FAN_OUT, SPAN, Tree, width},
};

/// [`weight_beyond`] reads this many pairs of nodes, and counts the rest in full.
const MAX_WEIGHED: usize = 4096;

/// Two subtrees that cover the same offsets and differ.
#[derive(Clone, Copy)]
struct Pair {
    a: Option<Link>,
    b: Option<Link>,
    level: u8,
    start: u64,
}

/// The first `limit` parts of `within` that `a` and `b` map to different chunks.
pub(crate) fn differences(
    forest: &mut Forest,
    a: Tree,
    b: Tree,
    within: Range<u64>,
    limit: usize,
) -> Result<ByteRanges> {
    let mut found = ByteRanges::new();
    walk(forest, a, b, |forest, pair| {
        // Only the start of one more range shows that the last wanted one is complete.
        if found.len() > limit || pair.start >= within.end {
            return Ok(ControlFlow::Break(()));
        }
        let is_wanted = pair.start + width(pair.level) > within.start;
        if is_wanted && pair.level == 0 {
            let (a, b) = (node_or_empty(forest, pair.a)?, node_or_empty(forest, pair.b)?);
            let ranges = differing_ranges(a.extents(), b.extents()).into_iter();
            let ranges = ranges.map(|range| {
                within.start.max(pair.start + range.start)..within.end.min(pair.start + range.end)
            });
            found.extend(ranges.filter(|range| !range.is_empty()));
        }
        Ok(ControlFlow::Continue(is_wanted))
    })?;
    Ok(found.into_iter().take(limit).collect())
}

/// Adds up the lengths of the chunks that `tree` has and `base` lacks in the same span.
pub(crate) fn weight_beyond(forest: &mut Forest, tree: Tree, base: Tree) -> Result<u64> {
    let (mut weight, mut weighed) = (0, 0);
    walk(forest, tree, base, |forest, pair| {
        let Some(own) = pair.a else { return Ok(ControlFlow::Continue(false)) };
        if pair.b.is_none() || weighed >= MAX_WEIGHED {
            weight += own.weight;
            return Ok(ControlFlow::Continue(false));
        }
        weighed += 1;
        let (own, known) = (node_or_empty(forest, pair.a)?.chunks(), node_or_empty(forest, pair.b)?.chunks());
        weight += own.difference(&known).map(|chunk| u64::from(chunk.length)).sum::<u64>();
        Ok(ControlFlow::Continue(true))
    })?;
    Ok(weight)
}

/// Visits the pairs that differ, in order of offset. `visit` says whether to look below one.
fn walk(
    forest: &mut Forest,
    a: Tree,
    b: Tree,
    mut visit: impl FnMut(&mut Forest, Pair) -> Result<ControlFlow<(), bool>>,
) -> Result<()> {
    let level = a.height.max(b.height);
    let mut pending =
        vec![Pair { a: forest.subtree(a, level, 0)?, b: forest.subtree(b, level, 0)?, level, start: 0 }];
    while let Some(pair) = pending.pop() {
        if pair.a == pair.b {
            continue;
        }
        let ControlFlow::Continue(descend) = visit(forest, pair)? else { break };
        if descend && let Some(level) = pair.level.checked_sub(1) {
            let (a, b) = (node_or_empty(forest, pair.a)?, node_or_empty(forest, pair.b)?);
            let child = |slot| Pair {
                a: a.child(slot),
                b: b.child(slot),
                level,
                start: pair.start + slot * width(level),
            };
            pending.extend((0..FAN_OUT).rev().map(child));
        }
    }
    Ok(())
}

fn node_or_empty(forest: &mut Forest, link: Option<Link>) -> Result<std::sync::Arc<Node>> {
    link.map_or_else(|| Ok(Node::Leaf(Vec::new()).into()), |link| forest.node(link.id))
}

/// Where two leaves differ, counted from the start of their span.
fn differing_ranges(a: &[Extent], b: &[Extent]) -> Vec<Range<u64>> {
    let mut borders: Vec<_> =
        a.iter().chain(b).flat_map(|extent| [extent.start, extent.range().end]).chain([0, SPAN]).collect();
    borders.sort_unstable();
    borders.dedup();
    let part = |extents: &[Extent], range: &Range<u64>| {
        extents.get(extents.partition_point(|extent| extent.range().end <= range.start))?.clip(range)
    };
    borders.windows(2).map(|pair| pair[0]..pair[1]).filter(|range| part(a, range) != part(b, range)).collect()
}
