//! Leases are pins that outlast a connection. Each holds a reference to its version's tree, so the version
//! stays readable after it is deleted.

use std::time::Duration;

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    ledger,
    records::{BlobId, Version, VersionRecord},
};
use crate::{
    catalog::{Catalog, Durability, Space, Table, Txn, View},
    encoding::Timestamp,
    engine::{
        repository::Clock,
        tree::{Draft, refs},
    },
};

/// A version and a user.
type Key = ((BlobId, u64), String);

pub(crate) const LEASES: Table<Key, Leases> = Table::new(Space::Leases);

const MAX_LEASE: Duration = Duration::from_hours(30 * 24);
const MAX_HOLDERS: usize = 4096;
const MAX_HOLDER_LEN: usize = 64;

/// One user's leases on one version.
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) struct Leases {
    pub(crate) version: VersionRecord,
    /// Each holder, and when its lease ends.
    holders: Vec<(String, Timestamp)>,
    /// The bytes that the user is charged. It is zero until the version is deleted.
    charged: u64,
}

/// Returns the version if `user` holds a lease on it.
pub(crate) fn pinned(view: &dyn View, blob: BlobId, number: u64, user: &str) -> Result<Option<Version>> {
    Ok(LEASES.get(view, &((blob, number), user.to_owned()))?.map(|leases| Version {
        blob,
        number,
        record: leases.version,
    }))
}

/// Whether anyone pins a version of `blob`.
pub(crate) fn is_pinned(view: &dyn View, blob: BlobId) -> Result<bool> {
    LEASES.any(view, &blob)
}

/// How many versions of `blob` the user has pinned.
pub(crate) fn count(view: &dyn View, blob: BlobId, user: &str) -> Result<usize> {
    Ok(LEASES.page(view, &blob, None, usize::MAX)?.iter().filter(|((_, holder), _)| holder == user).count())
}

/// Takes or renews the lease of `holder`. The version must exist, or be pinned by `user` already.
pub(crate) fn hold(
    txn: &mut Txn,
    version: &Version,
    user: &str,
    holder: &str,
    lease: Duration,
) -> Result<()> {
    let key = ((version.blob, version.number), user.to_owned());
    let mut leases = match LEASES.get(txn, &key)? {
        Some(leases) => leases,
        None => {
            refs::retain(txn, version.record.tree, &Draft::default())?;
            Leases { version: version.record, holders: Vec::new(), charged: 0 }
        }
    };
    leases.holders.retain(|(other, _)| other != holder);
    if holder.len() > MAX_HOLDER_LEN || leases.holders.len() >= MAX_HOLDERS {
        let why = format!(
            "a version takes {MAX_HOLDERS} pins of one user, with names of up to {MAX_HOLDER_LEN} bytes"
        );
        return Err(Error::new(ErrorKind::Invalid, why));
    }
    leases.holders.push((holder.to_owned(), txn.now().plus(lease.min(MAX_LEASE))));
    LEASES.put(txn, &key, &leases);
    Ok(())
}

pub(crate) fn release(txn: &mut Txn, blob: BlobId, number: u64, user: &str, holder: &str) -> Result<()> {
    end_leases(txn, &((blob, number), user.to_owned()), |other, _| other == holder)
}

/// Charges a version that is being deleted to the users who still pin it.
pub(super) fn charge_holders(txn: &mut Txn, version: &Version) -> Result<()> {
    for (key, mut leases) in LEASES.page(txn, &(version.blob, version.number), None, usize::MAX)? {
        leases.charged = leases.version.tree.weight() + ledger::VERSION_OVERHEAD;
        ledger::adjust_charge(txn, &key.1, 0, leases.charged.into())?;
        LEASES.put(txn, &key, &leases);
    }
    Ok(())
}

fn end_leases(txn: &mut Txn, key: &Key, ends: impl Fn(&str, Timestamp) -> bool) -> Result<()> {
    let Some(mut leases) = LEASES.get(txn, key)? else { return Ok(()) };
    leases.holders.retain(|(holder, until)| !ends(holder, *until));
    if !leases.holders.is_empty() {
        LEASES.put(txn, key, &leases);
        return Ok(());
    }
    LEASES.remove(txn, key);
    ledger::adjust_charge(txn, &key.1, leases.charged.into(), 0)?;
    refs::release_later(txn, leases.version.tree)
}

/// Ends the leases whose time is up. Blocks.
pub(crate) fn end_expired_leases(catalog: &Catalog, clock: &Clock) -> Result<()> {
    let now = clock.now_for_expiry()?;
    catalog.for_each_page(&LEASES, |_, mut page| {
        page.retain(|(_, leases)| leases.holders.iter().any(|(_, until)| *until <= now));
        if page.is_empty() {
            return Ok(());
        }
        let end = move |txn: &mut Txn| {
            page.iter().try_for_each(|(key, _)| end_leases(txn, key, |_, until| until <= now))
        };
        catalog.write(Durability::Deferred, end).wait()
    })
}
