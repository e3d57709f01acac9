//! What mirrors and delta transfers need: pins, hints, and versions found by content.

use std::{collections::BTreeSet, time::Duration};

use blobferry_dsi::{Error, ErrorKind, Result, StorePath, layout::VERSIONS};

use super::{
    accounts::{PUBLIC_ACCOUNT, account_of},
    entry::{ENTRIES, PLACES, Target},
    handle::Namespace,
    make_room,
    pinned::{self, pin_path},
    place::Place,
    resolve, shares,
    shortfall::Demand,
};
use crate::{
    catalog::{Txn, View},
    engine::blobs::{content_index, hints, leases, ledger, versions},
    errors::{denied, is_failure},
};

/// The versions of one account that a search by content looks at.
const MAX_CANDIDATES: usize = 1024;

pub(crate) fn pin(
    namespace: &Namespace,
    txn: &mut Txn,
    source: &StorePath,
    holder: &str,
    lease: Duration,
) -> Result<StorePath> {
    if namespace.user.is_anonymous() {
        return Err(denied("anonymous users cannot pin"));
    }
    let (version, _) = resolve::readable(namespace, txn, source)?;
    // The holder of a pin is charged for its version once that is deleted, and cannot be refused then, so the
    // quota is checked now. But a mirror must be able to keep its base, and to move on to the version that it
    // has published.
    let user = namespace.user.name();
    if account_of(source) != user
        && leases::pinned(txn, version.blob, version.number, user)?.is_none()
        && !(versions::note(txn, &version)?.author == user && leases::count(txn, version.blob, user)? == 1)
        && let Some((_, refusal)) = make_room::excess(namespace, txn, user, 0)?
    {
        return Err(refusal);
    }
    leases::hold(txn, &version, user, holder, lease)?;
    StorePath::parse(&pin_path(&version))
}

pub(crate) fn unpin(namespace: &Namespace, txn: &mut Txn, pin: &StorePath, holder: &str) -> Result<()> {
    let (blob, number) = pinned::parse_pin(namespace, pin)
        .ok_or_else(|| Error::new(ErrorKind::Invalid, "this is not the path of a pin"))?;
    leases::release(txn, blob, number, namespace.user.name(), holder)
}

pub(crate) fn hint(namespace: &Namespace, view: &dyn View, source: &StorePath) -> Result<Vec<u8>> {
    hints::get(view, resolve::readable(namespace, view, source)?.0.blob)
}

pub(crate) fn set_hint(namespace: &Namespace, txn: &mut Txn, path: &StorePath, hint: Vec<u8>) -> Result<()> {
    let blob = resolve::writable_entry(namespace, txn, path)?.1.blob().ok_or(ErrorKind::IsADirectory)?;
    hints::set(txn, blob, hint)?;
    make_room::enforce_quota(namespace, txn, account_of(path), Demand::default())
}

/// Finds a version with this size, and this root if one is given. It searches only the accounts where the
/// user can read something, so that not even its duration depends on the others. Of several, it picks the
/// newest version of the blob with the highest number.
pub(crate) fn find_content(
    namespace: &Namespace,
    view: &dyn View,
    size: u64,
    root: Option<[u8; 32]>,
) -> Result<Option<StorePath>> {
    let mut others = BTreeSet::from([PUBLIC_ACCOUNT.to_owned()]);
    if namespace.user.is_admin() {
        others.extend(ledger::accounts(view)?);
    } else {
        others.extend(
            shares::shares(namespace, view, usize::MAX)?
                .iter()
                .map(|share| account_of(&share.path).to_owned()),
        );
    }
    others.remove(namespace.user.name());
    for account in std::iter::once(namespace.user.name()).chain(others.iter().map(String::as_str)) {
        let mut candidates = content_index::find(view, account, size, root, MAX_CANDIDATES)?;
        candidates.sort_unstable();
        // Under a quota, a deleted file is not offered as a base, because the upload may need to purge it for
        // room.
        let wants_name = root.is_none() && make_room::limit(namespace, view, account)?.is_some();
        for (blob, number) in candidates.into_iter().rev() {
            let Some((folder, name)) = PLACES.get(view, &Target::File(blob))? else { continue };
            if wants_name && ENTRIES.get(view, &(folder, name.clone()))?.is_none() {
                continue;
            }
            let place = Place::at(view, (folder, format!("{VERSIONS}/{name}/{number}")))?;
            let Ok(path) = StorePath::parse(&place.path) else { continue };
            match resolve::readable(namespace, view, &path) {
                Ok((version, _)) if version.blob == blob => return Ok(Some(path)),
                Err(error) if is_failure(&error) => return Err(error),
                _ => {}
            }
        }
    }
    Ok(None)
}
