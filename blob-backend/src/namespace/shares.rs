//! The rights that owners give to other users. A share follows its file or folder through a
//! rename, and covers the file's history.

use std::collections::BTreeSet;

use blobferry_dsi::{
    Conflict, Error, ErrorKind, Result, Share, StorePath,
    layout::{self, Access},
};

use super::{Namespace, PUBLIC_ACCOUNT, entry::Target, place::Place, purged, settling};
use crate::{
    catalog::{Space, Table, Txn, View},
    engine::blobs::BlobId,
};

/// Whether the user may write too.
const SHARES: Table<(Target, String), bool> = Table::new(Space::Shares);

const MAX_SHARES_OF_ONE: usize = 1024;
/// The most users that an error names.
const MAX_NAMED: usize = 10;

/// What a user may do with an entry; each includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Right {
    None,
    Read,
    Write,
    /// Also delete versions, set policies and share.
    Own,
}

impl Namespace {
    pub(crate) fn share(&self, txn: &mut Txn, path: &StorePath, user: &str, access: Access) -> Result<()> {
        StorePath::root().join(user)?;
        let key = (self.owned(txn, path)?.1.target, user.to_owned());
        settling::require_settled_owner(txn, key.0)?;
        SHARES.put(txn, &key, &(access == Access::Write));
        if SHARES.page(txn, &key.0, None, MAX_SHARES_OF_ONE + 1)?.len() > MAX_SHARES_OF_ONE {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("a file or folder is shared with {MAX_SHARES_OF_ONE} users at most"),
            ));
        }
        Ok(())
    }

    /// The purged files whose shares `unshare` must end too: they lay at `path`, and are still pinned.
    pub(crate) fn purged_at(&self, view: &dyn View, path: &StorePath) -> Result<Vec<BlobId>> {
        self.require_owner(path)?;
        purged::formerly_at(view, path)
    }

    /// Ends the share that `user` has of `path`. Fails if there is none, or if that would not end the access.
    pub(crate) fn unshare(
        &self,
        txn: &mut Txn,
        path: &StorePath,
        user: &str,
        purged: &[BlobId],
    ) -> Result<()> {
        StorePath::root().join(user)?;
        let present = match self.owned(txn, path) {
            Err(error) if error.kind() == ErrorKind::NotFound && !purged.is_empty() => None,
            found => Some(found?.1.target),
        };
        let (mut has_ended, mut others) = (false, BTreeSet::new());
        for target in present.into_iter().chain(purged.iter().copied().map(Target::File)) {
            let Some(place) = purged::last_place(txn, target)? else { continue };
            let above = shared_above(txn, &place, user)?;
            if !above.is_empty() {
                let why = format!(
                    "{user} has access through the share of {}; revoke that first",
                    above.join(" and that of ")
                );
                return Err(Error::conflict(Conflict::Precondition, why));
            }
            let key = (target, user.to_owned());
            has_ended |= SHARES.get(txn, &key)?.is_some();
            SHARES.remove(txn, &key);
            if !has_ended {
                for (target, path) in std::iter::once((target, &*place.path)).chain(place.ancestors()) {
                    let shares = SHARES.page(txn, &target, None, MAX_NAMED + 1)?;
                    others
                        .extend(shares.into_iter().map(|((_, user), _)| format!("{user} (share of {path})")));
                }
            }
        }
        if has_ended { Ok(()) } else { Err(no_such_share(user, &others)) }
    }

    pub(crate) fn shares(&self, view: &dyn View, limit: usize) -> Result<Vec<Share>> {
        let (mut found, mut last) = (Vec::new(), None::<(Target, Option<StorePath>)>);
        SHARES.for_each(view, |(target, user), may_write| {
            if found.len() == limit || self.user.is_anonymous() {
                return Ok(());
            }
            if last.as_ref().is_none_or(|(known, _)| *known != target) {
                let place = purged::last_place(view, target)?;
                last = Some((target, place.and_then(|place| StorePath::parse(&place.path).ok())));
            }
            if let Some((_, Some(path))) = &last
                && (user == self.user.name() || self.right_by_layout(path) == Right::Own)
            {
                found.push(Share::new(
                    path.clone(),
                    user,
                    if may_write? { Access::Write } else { Access::Read },
                ));
            }
            Ok(())
        })?;
        Ok(found)
    }

    /// Whether the user may read `target`, which lies or lay at `place`.
    pub(super) fn may_read_at(&self, view: &dyn View, target: Target, place: &Place) -> Result<bool> {
        Ok(self.owns(place.account())
            || place.account() == PUBLIC_ACCOUNT
            || self.with_share(view, Right::None, target)? > Right::None
            || !shared_above(view, place, self.user.name())?.is_empty())
    }

    /// The right that the user has at `path` without any share.
    pub(super) fn right_by_layout(&self, path: &StorePath) -> Right {
        if layout::is_writable(&self.user, path) {
            Right::Own
        } else if layout::check(&self.user, path, Access::Read).is_ok() {
            Right::Read
        } else {
            Right::None
        }
    }

    /// `right`, or more if `target` is shared with the user.
    pub(super) fn with_share(&self, view: &dyn View, right: Right, target: Target) -> Result<Right> {
        if right >= Right::Write || self.user.is_anonymous() {
            return Ok(right);
        }
        let share = SHARES.get(view, &(target, self.user.name().to_owned()))?;
        Ok(share.map_or(right, |may_write| if may_write { Right::Write } else { Right::Read }))
    }
}

/// The paths of the folders above `place` that are shared with `user`.
fn shared_above<'a>(view: &dyn View, place: &'a Place, user: &str) -> Result<Vec<&'a str>> {
    let keys = Vec::from_iter(place.ancestors().map(|(folder, _)| (folder, user.to_owned())));
    let shares = SHARES.get_many(view, &keys)?;
    Ok(place.ancestors().zip(shares).filter_map(|((_, path), share)| share.and(Some(path))).collect())
}

fn no_such_share(user: &str, others: &BTreeSet<String>) -> Error {
    let named = Vec::from_iter(others.iter().take(MAX_NAMED).map(String::as_str)).join(", ");
    let others = match others.len() {
        0 => String::new(),
        1..=MAX_NAMED => format!(", but with {named}"),
        _ => format!(", but with {named} and more"),
    };
    Error::new(
        ErrorKind::NotFound,
        format!("there is no share to revoke: it is not shared with {user}{others}"),
    )
}

pub(super) fn end_all(txn: &mut Txn, target: Target) -> Result<()> {
    for (key, _) in SHARES.page(txn, &target, None, usize::MAX)? {
        SHARES.remove(txn, &key);
    }
    Ok(())
}
