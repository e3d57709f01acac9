//! Grants, revokes and lists the rights that owners give to other users. A share follows its file or folder
//! through a rename, and covers the file's history.

use std::collections::BTreeSet;

use blobferry_dsi::{Conflict, Error, ErrorKind, Result, Share, StorePath, layout::Access};

use super::{
    entry::Target,
    handle::Namespace,
    propagation, purged, resolve,
    rights::{self, Right, SHARES, shared_above},
};
use crate::{
    catalog::{Txn, View},
    engine::blobs::BlobId,
};

const MAX_SHARES_OF_ONE: usize = 1024;
/// The most users that an error names.
const MAX_NAMED: usize = 10;

pub(crate) fn share(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
    user: &str,
    access: Access,
) -> Result<()> {
    StorePath::root().join(user)?;
    let key = (resolve::owned(namespace, txn, path)?.1.target, user.to_owned());
    propagation::require_no_owner_change(txn, key.0)?;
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
pub(crate) fn purged_at(namespace: &Namespace, view: &dyn View, path: &StorePath) -> Result<Vec<BlobId>> {
    resolve::require_owner(namespace, path)?;
    purged::formerly_at(view, path)
}

/// Ends the share that `user` has of `path`. Fails if there is none, or if that would not end the access.
pub(crate) fn unshare(
    namespace: &Namespace,
    txn: &mut Txn,
    path: &StorePath,
    user: &str,
    purged: &[BlobId],
) -> Result<()> {
    StorePath::root().join(user)?;
    let present = match resolve::owned(namespace, txn, path) {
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
                others.extend(shares.into_iter().map(|((_, user), _)| format!("{user} (share of {path})")));
            }
        }
    }
    if has_ended { Ok(()) } else { Err(no_such_share(user, &others)) }
}

pub(crate) fn shares(namespace: &Namespace, view: &dyn View, limit: usize) -> Result<Vec<Share>> {
    let (mut found, mut last) = (Vec::new(), None::<(Target, Option<StorePath>)>);
    SHARES.for_each(view, |(target, user), may_write| {
        if found.len() == limit || namespace.user.is_anonymous() {
            return Ok(());
        }
        if last.as_ref().is_none_or(|(known, _)| *known != target) {
            let place = purged::last_place(view, target)?;
            last = Some((target, place.and_then(|place| StorePath::parse(&place.path).ok())));
        }
        if let Some((_, Some(path))) = &last
            && (user == namespace.user.name() || rights::right_by_layout(namespace, path) == Right::Own)
        {
            found.push(Share::new(path.clone(), user, if may_write? { Access::Write } else { Access::Read }));
        }
        Ok(())
    })?;
    Ok(found)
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
