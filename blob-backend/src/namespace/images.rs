//! What mirrors and delta transfers need: pins, hints, and versions found by content.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use blobferry_dsi::{Error, ErrorKind, Result, StorePath, layout::VERSIONS};

use super::{
    Namespace, PUBLIC_ACCOUNT, account_of, denied,
    entry::{ENTRIES, PLACES, Target},
    place::Place,
    purged,
    room::Demand,
};
use crate::{
    catalog::{Txn, View},
    engine::blobs::{BlobId, Version, content_index, hints, leases, ledger, versions},
    errors::is_failure,
};

/// `/.pins/BLOB-NUMBER-TIME` is a version as the user has pinned it. The time of its publication tells
/// it from one that got the same numbers after a restore.
const PINS_FOLDER: &str = ".pins";
/// The versions of one account that a search by content looks at.
const MAX_CANDIDATES: usize = 1024;

impl Namespace {
    pub(crate) fn pin(
        &self,
        txn: &mut Txn,
        source: &StorePath,
        holder: &str,
        lease: Duration,
    ) -> Result<StorePath> {
        if self.user.is_anonymous() {
            return Err(denied("anonymous users cannot pin"));
        }
        let (version, _) = self.readable(txn, source)?;
        // Its holder pays for a version once that is deleted, and cannot be refused then.
        // But a mirror must be able to keep its base, and to move onto what it has published.
        let user = self.user.name();
        if account_of(source) != user
            && leases::pinned(txn, version.blob, version.number, user)?.is_none()
            && !(versions::note(txn, &version)?.author == user
                && leases::count(txn, version.blob, user)? == 1)
            && let Some((_, refusal)) = self.excess(txn, user, 0)?
        {
            return Err(refusal);
        }
        leases::hold(txn, &version, user, holder, lease)?;
        StorePath::parse(&pin_path(&version))
    }

    pub(crate) fn unpin(&self, txn: &mut Txn, pin: &StorePath, holder: &str) -> Result<()> {
        let (blob, number) = self
            .parse_pin(pin)
            .ok_or_else(|| Error::new(ErrorKind::Invalid, "this is not the path of a pin"))?;
        leases::release(txn, blob, number, self.user.name(), holder)
    }

    /// `None` if `path` is not that of a pin. The user must still have the right to read its file,
    /// even if that is purged.
    pub(super) fn find_pinned(&self, view: &dyn View, path: &StorePath) -> Result<Option<Version>> {
        let Some((blob, number)) = self.parse_pin(path) else { return Ok(None) };
        let version = leases::pinned(view, blob, number, self.user.name())?;
        let version = version.filter(|version| pin_path(version) == path.as_str());
        let version = version.ok_or_else(|| Error::new(ErrorKind::NotFound, "the pin has expired"))?;
        // Format 1 kept no place of a purged file.
        match purged::last_place(view, Target::File(blob))? {
            Some(place) if !self.may_read_at(view, Target::File(blob), &place)? => {
                Err(denied("the file is no longer shared with you"))
            }
            _ => Ok(Some(version)),
        }
    }

    pub(crate) fn hint(&self, view: &dyn View, source: &StorePath) -> Result<Vec<u8>> {
        hints::get(view, self.readable(view, source)?.0.blob)
    }

    pub(crate) fn set_hint(&self, txn: &mut Txn, path: &StorePath, hint: Vec<u8>) -> Result<()> {
        let blob = self.writable_entry(txn, path)?.1.blob().ok_or(ErrorKind::IsADirectory)?;
        hints::set(txn, blob, hint)?;
        self.admit(txn, account_of(path), Demand::default())
    }

    /// Looks only in the accounts where the user can read something, so that not even the time it
    /// takes depends on the others. Of those that fit, it picks the newest blob's newest version.
    pub(crate) fn find_content(
        &self,
        view: &dyn View,
        size: u64,
        root: Option<[u8; 32]>,
    ) -> Result<Option<StorePath>> {
        let mut others = BTreeSet::from([PUBLIC_ACCOUNT.to_owned()]);
        if self.user.is_admin() {
            others.extend(ledger::accounts(view)?);
        } else {
            others.extend(
                self.shares(view, usize::MAX)?.iter().map(|share| account_of(&share.path).to_owned()),
            );
        }
        others.remove(self.user.name());
        for account in std::iter::once(self.user.name()).chain(others.iter().map(String::as_str)) {
            let mut candidates = content_index::find(view, account, size, root, MAX_CANDIDATES)?;
            candidates.sort_unstable();
            // A deleted file may have to make room for an upload, which it cannot as that one's base.
            let wants_name = root.is_none() && self.limit(view, account)?.is_some();
            for (blob, number) in candidates.into_iter().rev() {
                let Some((folder, name)) = PLACES.get(view, &Target::File(blob))? else { continue };
                if wants_name && ENTRIES.get(view, &(folder, name.clone()))?.is_none() {
                    continue;
                }
                let place = Place::at(view, (folder, format!("{VERSIONS}/{name}/{number}")))?;
                let Ok(path) = StorePath::parse(&place.path) else { continue };
                match self.readable(view, &path) {
                    Ok((version, _)) if version.blob == blob => return Ok(Some(path)),
                    Err(error) if is_failure(&error) => return Err(error),
                    _ => {}
                }
            }
        }
        Ok(None)
    }

    fn parse_pin(&self, path: &StorePath) -> Option<(BlobId, u64)> {
        let name = path.as_str().strip_prefix('/')?.strip_prefix(PINS_FOLDER)?.strip_prefix('/')?;
        let mut numbers = name.split('-').map_while(|number| number.parse().ok());
        numbers.next().map(BlobId).zip(numbers.next()).filter(|_| !self.user.is_anonymous())
    }
}

fn pin_path(version: &Version) -> String {
    let time = SystemTime::from(version.record.time).duration_since(UNIX_EPOCH).unwrap_or_default();
    format!("/{PINS_FOLDER}/{}-{}-{}", version.blob.0, version.number, time.as_micros())
}
