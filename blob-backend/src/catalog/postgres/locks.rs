//! The advisory locks that keep a commit's reads true from their validation until it ends.
//!
//! Two commits exclude each other if one writes what the other reads or writes. A table has one lock for itself,
//! one for each *group* of keys with a common prefix, such as a folder, and one for each key:
//!
//! | | Table | Group | Key |
//! |---|---|---|---|
//! | Read a key | shared | | shared |
//! | Write a key | shared | shared | exclusive |
//! | Scan in a group | shared | exclusive | |
//! | Any other scan | exclusive | | |
//!
//! A lock's number is a hash. If two are equal by chance, a commit waits that need not.

use std::collections::{BTreeMap, BTreeSet};

use tokio_postgres::{Client, types::Type};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    reads::Reads,
    session::{Scan, Statement},
};
use crate::catalog::{space::Space, table::end_of, txn::Changes};

/// All connections share a table of locks, by default of 64 for each. A commit that would need more than this
/// for its keys and groups locks whole tables instead, beginning with the one that needs most.
const MAX_LOCKS: usize = 256;

/// Every commit shares this lock and takes it first, which lets the others find one that has frozen.
const COMMITTING: u32 = 0;
/// A server that froze in the middle of a message does not count as idle, so the waiting servers end its
/// connection.
pub(super) const END_FROZEN_HOLDERS: &str = "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid) \
    WHERE locktype = 'advisory' AND granted AND classid = 'blobferry'::regclass AND datname = current_database() \
    AND objid = 0 AND objsubid = 2 AND wait_event_type = 'Client' AND state_change < now() - interval '5s'";

/// How the keys of a table are locked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Guard {
    /// By advisory locks on keys and groups.
    Keys,
    /// By row locks, because one commit may touch thousands. Only the table's lock is advisory.
    Rows,
    /// By the table's lock alone, which readers share. For tables that are often scanned and seldom changed.
    Table,
}

impl Guard {
    pub(super) fn of(space: Space) -> Self {
        use Space::*;
        match space {
            Chunks | Packs | PackReview | Unindexed | Nodes | NodeRefs | Releases | Outbox => Self::Rows,
            Settings | Policies | Shares | Providers => Self::Table,
            _ => Self::Keys,
        }
    }
}

/// The numbers of locks, and whether each is exclusive. They are taken in order, so they cannot deadlock.
#[derive(Clone, Default)]
pub(super) struct Locks(BTreeMap<u32, bool>);

impl Locks {
    /// The locks of a commit that touches no table. A server holds its own during each of its commits.
    pub(super) fn of_server(client_id: i64) -> Self {
        Self([(COMMITTING, false), (number(None, 0, &client_id.to_le_bytes()), true)].into())
    }

    /// Adds the locks for a commit of `changes` that depends on `reads`.
    pub(super) fn cover(&mut self, reads: &Reads, changes: &Changes) {
        let mut tables = BTreeMap::<Space, TableLocks>::new();
        for (space, rows) in &reads.keys {
            let table = tables.entry(*space).or_default();
            rows.keys().for_each(|key| table.read(*space, key));
        }
        for scan in reads.scans.keys() {
            tables.entry(scan.space).or_default().scan(scan);
        }
        for (space, rows) in changes {
            let table = tables.entry(*space).or_default();
            rows.keys().for_each(|key| table.write(*space, key));
        }
        // The commit's batch is a write to the outbox.
        tables.entry(Space::Outbox).or_default();
        let mut tables = Vec::from_iter(tables);
        tables.sort_by_key(|(_, table)| table.parts.0.len());
        let mut room = MAX_LOCKS;
        for (space, TableLocks { is_exclusive, parts }) in tables {
            let is_exclusive = is_exclusive || parts.0.len() > room;
            self.add(number(Some(space), 0, &[]), is_exclusive);
            if !is_exclusive {
                room -= parts.0.len();
                parts.0.into_iter().for_each(|(lock, is_exclusive)| self.add(lock, is_exclusive));
            }
        }
    }

    /// Adds the locks that keep all other commits out of `spaces`.
    pub(super) fn exclude_others_from(&mut self, spaces: &BTreeSet<Space>) {
        spaces.iter().for_each(|space| self.add(number(Some(*space), 0, &[]), true));
    }

    pub(super) async fn take(&self, client: &Client) -> Statement<()> {
        let text = "SELECT count(CASE WHEN is_exclusive THEN pg_advisory_xact_lock('blobferry'::regclass::int, lock) \
                    ELSE pg_advisory_xact_lock_shared('blobferry'::regclass::int, lock) END) \
                    FROM unnest($1, $2) AS wanted (lock, is_exclusive)";
        let (locks, modes): (Vec<i32>, Vec<bool>) =
            self.0.iter().map(|(lock, is_exclusive)| (lock.cast_signed(), *is_exclusive)).unzip();
        client.execute_typed(text, &[(&locks, Type::INT4_ARRAY), (&modes, Type::BOOL_ARRAY)]).await.map(drop)
    }

    fn add(&mut self, lock: u32, is_exclusive: bool) {
        *self.0.entry(lock).or_default() |= is_exclusive;
    }
}

/// What one commit needs of one table.
#[derive(Default)]
struct TableLocks {
    is_exclusive: bool,
    /// The locks of keys and groups.
    parts: Locks,
}

impl TableLocks {
    fn read(&mut self, space: Space, key: &[u8]) {
        if Guard::of(space) == Guard::Keys {
            self.parts.add(number(Some(space), KEY, key), false);
        }
    }

    fn write(&mut self, space: Space, key: &[u8]) {
        match Guard::of(space) {
            Guard::Keys => {
                self.parts.add(number(Some(space), KEY, key), true);
                if let Some(group) = group_of(space, key) {
                    self.parts.add(number(Some(space), GROUP, group), false);
                }
            }
            Guard::Rows => {}
            Guard::Table => self.is_exclusive = true,
        }
    }

    fn scan(&mut self, Scan { space, start, end, .. }: &Scan) {
        let holds_all = |group: &&[u8]| {
            end.as_ref().zip(end_of(group.to_vec())).is_some_and(|(end, limit)| *end <= limit)
        };
        match group_of(*space, start).filter(holds_all) {
            Some(group) => self.parts.add(number(Some(*space), GROUP, group), true),
            None => self.is_exclusive |= Guard::of(*space) != Guard::Table,
        }
    }
}

/// The prefix of `key` that names its folder, blob or account. Only tables with [`Guard::Keys`] have groups.
fn group_of(space: Space, key: &[u8]) -> Option<&[u8]> {
    use Space::*;
    match space {
        Entries | Deleted | Attempts | Versions | Notes | Leases => key.get(..8),
        Charges | Trash | Contents => key.get(..=key.iter().position(|byte| *byte == 0)?),
        _ => None,
    }
}

const GROUP: u64 = 1;
const KEY: u64 = 2;

/// All servers of a catalog must compute the same numbers, so a change here needs a new schema version.
fn number(space: Option<Space>, level: u64, key: &[u8]) -> u32 {
    let seed = xxh3_64_with_seed(space.map_or("", Space::name).as_bytes(), level);
    (xxh3_64_with_seed(key, seed) as u32).max(COMMITTING + 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::view::Order;

    fn key(folder: u64, name: usize) -> Vec<u8> {
        [folder.to_be_bytes(), (name as u64).to_be_bytes()].concat()
    }

    fn writing(space: Space, keys: impl IntoIterator<Item = Vec<u8>>) -> Locks {
        let mut locks = Locks::default();
        locks.cover(&Reads::default(), &[(space, keys.into_iter().map(|key| (key, None)).collect())].into());
        locks
    }

    fn scanning(space: Space, start: Vec<u8>, end: Option<Vec<u8>>) -> Locks {
        let (mut locks, scan) =
            (Locks::default(), Scan { space, start, end, order: Order::Ascending, limit: 1 });
        locks.cover(&Reads { scans: [(scan, Vec::new())].into(), ..Reads::default() }, &Changes::new());
        locks
    }

    fn conflict(one: &Locks, other: &Locks) -> bool {
        one.0.iter().any(|(lock, own)| other.0.get(lock).is_some_and(|others| *own || *others))
    }

    #[test]
    fn a_write_excludes_only_the_scans_that_may_see_it() {
        let write = writing(Space::Entries, [key(7, 1)]);
        let folders = |first: u64, end: u64| {
            scanning(Space::Entries, first.to_be_bytes().into(), Some(end.to_be_bytes().into()))
        };
        assert!(!conflict(&write, &writing(Space::Entries, [key(7, 2)])));
        assert!(conflict(&write, &folders(7, 8)) && conflict(&write, &folders(6, 8)));
        assert!(!conflict(&write, &folders(6, 7)));
        let policies = scanning(Space::Policies, Vec::new(), None);
        assert!(
            !conflict(&policies, &policies) && conflict(&policies, &writing(Space::Policies, [key(7, 1)]))
        );
    }

    #[test]
    fn a_commit_of_many_keys_takes_few_locks() {
        let many = |space| writing(space, (0..10_000).map(|name| key(7, name)));
        assert_eq!((many(Space::Entries).0.len(), many(Space::Chunks).0.len()), (2, 2));
        assert!(conflict(&many(Space::Entries), &writing(Space::Entries, [key(7, 1)])));
        assert!(!conflict(&many(Space::Chunks), &writing(Space::Chunks, [key(8, 1)])));
    }
}
