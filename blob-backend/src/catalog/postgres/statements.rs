//! The statements of a commit, which are sent together: validate, claim rows, write.
//!
//! The validation leaves its verdict in a setting of the transaction, and the later statements do nothing unless
//! that is good. So a wrong guess raises no error, and adds no line to PostgreSQL's log.

use std::collections::{BTreeMap, HashMap};

use tokio_postgres::{
    Client,
    error::SqlState,
    types::{ToSql, Type},
};

use super::{
    locks::Guard,
    reads::Reads,
    session::{Scan, Statement, table},
    site::INSTANCE,
};
use crate::catalog::{outbox::Batch, space::Space, txn::Changes, view::Order};

const IS_VALID: &str = "current_setting('blobferry.is_valid', true) = 'true'";
/// Plain SQL cannot raise an error, so this counts the rows that follow it, and makes a cast fail if there are any.
const FAIL_IF_ANY: &str =
    "SELECT ('a race for rows was lost, and the commit runs again: ' || count(*))::int FROM";
pub(super) const LOST_RACE: SqlState = SqlState::INVALID_TEXT_REPRESENTATION;
/// The most outdated rows that a validation returns.
const MAX_STALE_ROWS: usize = 1024;

/// Names one commit of one server.
#[derive(Clone, Copy)]
pub(super) struct CommitId {
    pub(super) client: i64,
    pub(super) serial: i64,
}

/// The result of a validation.
pub(super) struct Verdict {
    pub(super) is_valid: bool,
    pub(super) instance: String,
    /// The present state of rows that are not as they were read.
    pub(super) stale: Changes,
}

type Expected<'a> = Vec<(&'a [u8], Option<&'a [u8]>)>;

/// A statement with its parameters.
#[derive(Default)]
pub(super) struct Sql<'a> {
    text: String,
    parameters: Vec<(Box<dyn ToSql + Sync + 'a>, Type)>,
}

impl<'a> Sql<'a> {
    /// Checks `reads` in one snapshot. It also refuses another `instance`, and a commit that has been fenced.
    pub(super) fn validate(reads: &'a Reads, instance: &'a str, id: CommitId) -> Self {
        let (mut sql, mut expected) = (Self::default(), BTreeMap::<Space, Expected>::new());
        for (space, rows) in &reads.keys {
            expected
                .entry(*space)
                .or_default()
                .extend(rows.iter().map(|(key, value)| (&key[..], value.as_deref())));
        }
        let mut alike = HashMap::<_, Vec<_>>::new();
        for (scan, rows) in &reads.scans {
            if !rows.is_empty() {
                expected
                    .entry(scan.space)
                    .or_default()
                    .extend(rows.iter().map(|(key, value)| (&key[..], Some(&value[..]))));
            }
            let keys = rows.iter().map(|(key, _)| &key[..]).collect();
            alike.entry((scan.space, scan.order, scan.end.is_some())).or_default().push((scan, keys));
        }
        let mut checks = vec!["SELECT 0, NULL::bytea, NULL::bytea WHERE false".to_owned()];
        checks.extend(expected.into_iter().map(|(space, rows)| sql.changed_rows(space, rows)));
        checks.extend(alike.into_iter().map(|(shape, scans)| sql.new_rows(shape, &scans)));
        let (instance, CommitId { client, serial }) = (sql.bind(instance, Type::TEXT), id);
        sql.text = format!(
            "SELECT set_config('blobferry.is_valid', (spaces IS NULL AND ({INSTANCE}) = {instance} AND NOT EXISTS \
               (SELECT FROM blobferry_last_commits WHERE client = {client} AND greatest(serial, fence) >= {serial}))::text, true)::bool, \
               {INSTANCE}, spaces, keys, found \
             FROM blobferry, (SELECT array_agg(space), array_agg(key), array_agg(value) \
               FROM ({} LIMIT {MAX_STALE_ROWS}) AS stale (space, key, value)) AS stale (spaces, keys, found)",
            checks.join(" UNION ALL ")
        );
        sql
    }

    /// For each table with [`Guard::Rows`], a statement that locks all touched keys in order. It locks an absent
    /// key by inserting it, with its new value or else with an empty one, and fails if a key that was read is no
    /// longer absent, or no longer there.
    pub(super) fn claim_rows(reads: &'a Reads, changes: &'a Changes) -> Vec<Self> {
        let claim = |space: Space| {
            let (rows, mut sql) = (touched(space, reads, changes), Self::default());
            let initial =
                rows.iter().map(|(key, row)| (*key, Some(row.inserted_value().unwrap_or_default())));
            let keys_read_as = |is_there: bool| {
                let matching =
                    rows.iter().filter(|(_, row)| row.read.is_some_and(|old| old.is_some() == is_there));
                Vec::from_iter(matching.map(|(key, _)| *key))
            };
            let initial = sql.bind_rows(initial.collect());
            let [absent, present] =
                [false, true].map(|is_there| sql.bind(keys_read_as(is_there), Type::BYTEA_ARRAY));
            sql.text = format!(
                "WITH inserted AS (INSERT INTO {} SELECT * FROM {initial} WHERE {IS_VALID} \
                   ON CONFLICT (key) DO UPDATE SET value = excluded.value WHERE false RETURNING key) \
                 {FAIL_IF_ANY} ((SELECT unnest({absent}) WHERE {IS_VALID} EXCEPT SELECT key FROM inserted) \
                   UNION ALL (SELECT key FROM inserted INTERSECT SELECT unnest({present}))) AS lost HAVING count(*) > 0",
                table(space)
            );
            (!rows.is_empty()).then_some(sql)
        };
        Space::ALL
            .iter()
            .copied()
            .filter(|space| Guard::of(*space) == Guard::Rows)
            .filter_map(claim)
            .collect()
    }

    /// Applies `changes`, numbers `batch`, and records the commit. It fails if a row has changed between the
    /// validation and its claim.
    pub(super) fn write(
        reads: &'a Reads,
        changes: &'a Changes,
        batch: Option<&'a Batch>,
        id: CommitId,
    ) -> Self {
        let (mut sql, mut steps, mut checks) = (Self::default(), String::new(), Vec::new());
        for &space in Space::ALL {
            let (mut puts, mut removals, mut expected) = (Vec::new(), Vec::new(), Vec::new());
            let is_claimed = Guard::of(space) == Guard::Rows;
            for (key, Touched { read, written }) in touched(space, reads, changes) {
                let was_inserted = is_claimed && read == Some(None);
                match written {
                    Some(Some(value)) if !was_inserted => puts.push((key, Some(value))),
                    Some(None) => removals.push(key),
                    None if was_inserted => removals.push(key),
                    _ => {}
                }
                expected.extend(read.flatten().filter(|_| is_claimed).map(|old| (key, Some(old))));
            }
            let name = table(space);
            if !puts.is_empty() {
                steps += &format!(
                    "put_{name} AS (INSERT INTO {name} SELECT * FROM {} WHERE {IS_VALID} \
                     ON CONFLICT (key) DO UPDATE SET value = excluded.value WHERE {name}.value <> excluded.value), ",
                    sql.bind_rows(puts)
                );
            }
            if !removals.is_empty() {
                let keys = sql.bind(removals, Type::BYTEA_ARRAY);
                steps += &format!(
                    "remove_{name} AS (DELETE FROM {name} WHERE key = ANY({keys}) AND {IS_VALID}), "
                );
            }
            checks.extend((!expected.is_empty()).then(|| sql.changed_rows(space, expected)));
        }
        steps += &format!(
            "mark AS (INSERT INTO blobferry_last_commits (client, serial, time) SELECT {}, {}, now() WHERE {IS_VALID} \
             ON CONFLICT (client) DO UPDATE SET serial = excluded.serial, time = excluded.time, batch = excluded.batch \
             RETURNING batch)",
            id.client, id.serial
        );
        if let Some(batch) = batch {
            let batch = sql.bind(&batch.0, Type::BYTEA);
            steps += &format!(
                ", added AS (INSERT INTO blobferry_outbox SELECT int8send(batch), {batch} FROM mark)"
            );
        }
        sql.text = if checks.is_empty() {
            format!("WITH {steps} SELECT")
        } else {
            let checks = checks.join(" UNION ALL ");
            format!("WITH {steps} {FAIL_IF_ANY} ({checks}) AS lost WHERE {IS_VALID} HAVING count(*) > 0")
        };
        sql
    }

    pub(super) async fn execute(&self, client: &Client) -> Statement<()> {
        client.execute_typed(&self.text, &self.borrowed_parameters()).await.map(drop)
    }

    /// Runs a statement made by [`Self::validate`].
    pub(super) async fn verdict(&self, client: &Client) -> Statement<Verdict> {
        let row = client.query_typed_one(&self.text, &self.borrowed_parameters()).await?;
        let spaces = row.try_get::<_, Option<Vec<i32>>>(2)?.unwrap_or_default();
        let keys = row.try_get::<_, Option<Vec<Vec<u8>>>>(3)?.unwrap_or_default();
        let values = row.try_get::<_, Option<Vec<Option<Vec<u8>>>>>(4)?.unwrap_or_default();
        let mut stale = Changes::new();
        for (index, row) in spaces.into_iter().zip(keys.into_iter().zip(values)) {
            if let Some(space) = Space::ALL.iter().find(|space| **space as i32 == index) {
                stale.entry(*space).or_default().extend([row]);
            }
        }
        Ok(Verdict { is_valid: row.try_get(0)?, instance: row.try_get(1)?, stale })
    }

    /// A query for the rows that differ from `expected`. `OFFSET` keeps the planner from looking each up twice.
    fn changed_rows(&mut self, space: Space, expected: Expected<'a>) -> String {
        format!(
            "SELECT {}, key, found FROM (SELECT *, (SELECT value FROM {} WHERE key = given.key) AS found \
             FROM {} OFFSET 0) AS compared WHERE found IS DISTINCT FROM value",
            space as i32,
            table(space),
            self.bind_rows(expected)
        )
    }

    /// A query for the rows that `scans` find beyond the keys that each found before. If there are none, and the
    /// earlier rows are unchanged, the scans give the same.
    fn new_rows(
        &mut self,
        (space, order, has_end): (Space, Order, bool),
        scans: &[(&'a Scan, Vec<&'a [u8]>)],
    ) -> String {
        let starts = self.bind(Vec::from_iter(scans.iter().map(|(scan, _)| &scan.start)), Type::BYTEA_ARRAY);
        let ends = self.bind(Vec::from_iter(scans.iter().map(|(scan, _)| &scan.end)), Type::BYTEA_ARRAY);
        let limits =
            self.bind(Vec::from_iter(scans.iter().map(|(scan, _)| scan.sql_limit())), Type::INT8_ARRAY);
        let (numbers, keys): (Vec<i64>, Vec<&[u8]>) = (1..)
            .zip(scans)
            .flat_map(|(number, (_, keys))| keys.iter().map(move |key| (number, *key)))
            .unzip();
        let (numbers, keys) = (self.bind(numbers, Type::INT8_ARRAY), self.bind(keys, Type::BYTEA_ARRAY));
        let (name, below) = (table(space), if has_end { "AND key < high" } else { "" });
        let direction = if order == Order::Ascending { "ASC" } else { "DESC" };
        format!(
            "SELECT {}, key, (SELECT value FROM {name} WHERE key = added.key) FROM (SELECT number, key \
               FROM unnest({starts}, {ends}, {limits}) WITH ORDINALITY AS scan (low, high, most, number), \
               LATERAL (SELECT key FROM {name} WHERE key >= low {below} ORDER BY key {direction} LIMIT most) AS found \
             EXCEPT SELECT * FROM unnest({numbers}, {keys})) AS added",
            space as i32
        )
    }

    /// Returns a table `given` of these keys and values, in this order.
    fn bind_rows(&mut self, rows: Expected<'a>) -> String {
        let (keys, values): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
        let (keys, values) = (self.bind(keys, Type::BYTEA_ARRAY), self.bind(values, Type::BYTEA_ARRAY));
        format!("unnest({keys}, {values}) AS given (key, value)")
    }

    /// Adds a parameter, and returns its placeholder.
    fn bind(&mut self, value: impl ToSql + Sync + 'a, kind: Type) -> String {
        self.parameters.push((Box::new(value), kind));
        format!("${}", self.parameters.len())
    }

    fn borrowed_parameters(&self) -> Vec<(&(dyn ToSql + Sync), Type)> {
        self.parameters.iter().map(|(value, kind)| (&**value as _, kind.clone())).collect()
    }
}

/// What a transaction did with one key. The inner `None` means absent, or removed.
#[derive(Default)]
struct Touched<'a> {
    read: Option<Option<&'a [u8]>>,
    written: Option<Option<&'a [u8]>>,
}

impl<'a> Touched<'a> {
    /// The new value of a row that is not known to be there.
    fn inserted_value(&self) -> Option<&'a [u8]> {
        self.written.flatten().filter(|_| self.read.flatten().is_none())
    }
}

fn touched<'a>(space: Space, reads: &'a Reads, changes: &'a Changes) -> BTreeMap<&'a [u8], Touched<'a>> {
    let mut rows = BTreeMap::<_, Touched>::new();
    for (key, value) in reads.keys.get(&space).into_iter().flatten() {
        rows.entry(&key[..]).or_default().read = Some(value.as_deref());
    }
    for (key, value) in changes.get(&space).into_iter().flatten() {
        rows.entry(&key[..]).or_default().written = Some(value.as_deref());
    }
    rows
}
