//! Searches for the orders in which concurrent requests can have taken effect: a check of linearizability.

use std::collections::BTreeSet;

use super::tree::{Answer, Request, Tree};

/// A request as its client saw it. The times only give an order.
#[derive(Clone, Debug)]
pub(super) struct Call {
    pub(super) request: Request,
    pub(super) sent: u64,
    /// With the time at which it came. Without one, the request has taken effect once or not at all.
    pub(super) answer: Option<(Answer, u64)>,
}

/// The trees that can result from one of `starts`, if each call takes effect at one instant between its
/// request and its answer, and gets the model's answer.
pub(super) fn possible_ends(starts: &BTreeSet<Tree>, calls: &[Call]) -> BTreeSet<Tree> {
    let all = BTreeSet::from_iter(0..calls.len());
    let mut states = BTreeSet::from_iter(starts.iter().map(|tree| (tree.clone(), all.clone())));
    for _ in calls {
        states = states.iter().flat_map(|(tree, waiting)| take_one(tree, waiting, calls)).collect();
    }
    states.into_iter().map(|(tree, _)| tree).collect()
}

/// Each way in which one of the `waiting` calls can be the next: the tree, and the calls that are left.
fn take_one(tree: &Tree, waiting: &BTreeSet<usize>, calls: &[Call]) -> Vec<(Tree, BTreeSet<usize>)> {
    let first_answer = waiting.iter().filter_map(|&index| Some(calls[index].answer.as_ref()?.1)).min();
    let mut states = Vec::new();
    for &index in waiting.iter().filter(|&&index| first_answer.is_none_or(|time| calls[index].sent < time)) {
        let (mut after, left) = (tree.clone(), waiting - &BTreeSet::from([index]));
        let expected = after.apply(&calls[index].request);
        match &calls[index].answer {
            None => states.extend([(tree.clone(), left.clone()), (after, left)]),
            Some((answer, _)) if *answer == expected => states.push((after, left)),
            Some(_) => {}
        }
    }
    states
}
