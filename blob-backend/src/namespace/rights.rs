//! Computes a user's right to an entry from the layout of homes and from the shares.

use blobferry_dsi::{
    Result, StorePath,
    layout::{self, Access},
};

use super::{accounts::PUBLIC_ACCOUNT, entry::Target, handle::Namespace, place::Place};
use crate::catalog::{Space, Table, Txn, View};

/// For each shared entry and user, whether the user may write as well as read.
pub(super) const SHARES: Table<(Target, String), bool> = Table::new(Space::Shares);

/// What a user may do with an entry; each includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Right {
    None,
    Read,
    Write,
    /// Also delete versions, set policies and share.
    Own,
}

/// The paths of the folders above `place` that are shared with `user`.
pub(super) fn shared_above<'a>(view: &dyn View, place: &'a Place, user: &str) -> Result<Vec<&'a str>> {
    let keys = Vec::from_iter(place.ancestors().map(|(folder, _)| (folder, user.to_owned())));
    let shares = SHARES.get_many(view, &keys)?;
    Ok(place.ancestors().zip(shares).filter_map(|((_, path), share)| share.and(Some(path))).collect())
}

pub(super) fn end_all(txn: &mut Txn, target: Target) -> Result<()> {
    for (key, _) in SHARES.page(txn, &target, None, usize::MAX)? {
        SHARES.remove(txn, &key);
    }
    Ok(())
}

/// Whether the user may read `target`, which lies or lay at `place`.
pub(super) fn may_read_at(
    namespace: &Namespace,
    view: &dyn View,
    target: Target,
    place: &Place,
) -> Result<bool> {
    Ok(namespace.owns(place.account())
        || place.account() == PUBLIC_ACCOUNT
        || with_share(namespace, view, Right::None, target)? > Right::None
        || !shared_above(view, place, namespace.user.name())?.is_empty())
}

/// The right that the user has at `path` without any share.
pub(super) fn right_by_layout(namespace: &Namespace, path: &StorePath) -> Right {
    if layout::is_writable(&namespace.user, path) {
        Right::Own
    } else if layout::check(&namespace.user, path, Access::Read).is_ok() {
        Right::Read
    } else {
        Right::None
    }
}

/// Returns `right`, raised by a share of `target` if the user has one.
pub(super) fn with_share(
    namespace: &Namespace,
    view: &dyn View,
    right: Right,
    target: Target,
) -> Result<Right> {
    if right >= Right::Write || namespace.user.is_anonymous() {
        return Ok(right);
    }
    let share = SHARES.get(view, &(target, namespace.user.name().to_owned()))?;
    Ok(share.map_or(right, |may_write| if may_write { Right::Write } else { Right::Read }))
}
