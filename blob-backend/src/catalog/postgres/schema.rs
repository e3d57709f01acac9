//! Creates and upgrades the catalog's tables. Only this needs more from the role than rights on the tables.

use blobferry_dsi::{Error, ErrorKind, Result};
use tokio_postgres::{Client, error::SqlState, types::Type};

use super::{
    database::Database,
    failure::{Failure, with_retries},
    session::{Statement, table},
};
use crate::catalog::space::Space;

/// The layout of the tables, as opposed to the format of what is in them.
const SCHEMA_VERSION: i32 = 2;

/// The lock keeps two servers from making a table at once.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '10s';
                     SET LOCAL lock_timeout = '30s'; SELECT pg_advisory_xact_lock(hashtext('blobferry schema'))";
/// The tables beside the first `blobferry` of the search path, and whether the role may use each.
const TABLES: &str = "
    SELECT relname::text, (SELECT bool_and(has_table_privilege(pg_class.oid, needed))
                           FROM unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) AS needed)
    FROM pg_class WHERE relname = ANY($1) AND relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = to_regclass('blobferry'))";
const VERSION_1: &str = "CREATE TABLE blobferry (schema_version int NOT NULL, commits bigint NOT NULL);
                         INSERT INTO blobferry VALUES (1, 0);";
/// Every commit of a server of version 1 names the old column, so one that was frozen meanwhile fails.
/// A published table can be updated only if it has a replica identity. `batch` is an identity column
/// because a plain sequence needs a grant of its own; with a cache, it could give a later commit a lower number.
const TO_VERSION_2: &str = "ALTER TABLE blobferry RENAME commits TO all_commits;
    ALTER TABLE blobferry REPLICA IDENTITY FULL, ADD batch bigint GENERATED ALWAYS AS IDENTITY (CACHE 1);
    UPDATE blobferry SET schema_version = 2;";
/// Gives the statements that let all who may use `blobferry` use the tables `$1` too.
const SAME_GRANTS: &str = "
    SELECT format('GRANT %s ON %s TO %s', privilege_type, $1::text, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
    FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner))) WHERE pg_class.oid = 'blobferry'::regclass";
/// A `search_path` may begin with another schema than that of the tables.
const STAY_IN_SCHEMA: &str = "SELECT set_config('search_path', relnamespace::regnamespace::text, true) FROM pg_class WHERE oid = 'blobferry'::regclass;";
const LAST_COMMITS: &str = "blobferry_last_commits";

/// What the database holds.
struct Found {
    /// `None` if it has no catalog.
    version: Option<i32>,
    missing: Vec<String>,
    /// A table on which the role lacks a right.
    forbidden: Option<String>,
    has_repository: bool,
}

/// Creates the tables that are missing. A repository of version 1 is readable as it is, and is upgraded only
/// if `upgrades` is set.
pub(super) fn prepare(database: &Database, upgrades: bool) -> Result<()> {
    let (mut session, found) = with_retries(|| {
        let mut session = database.take_writer()?;
        let found = session.run(look)?;
        Ok((session, found))
    })?;
    if let Some(table) = &found.forbidden {
        let why = format!(
            "the catalog's role lacks rights on {table}; have its owner run \
             GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA ... TO ..."
        );
        return Err(Error::new(ErrorKind::PermissionDenied, why));
    }
    let first_steps = match found.version {
        None => [VERSION_1, TO_VERSION_2].concat(),
        Some(1) if upgrades || !found.has_repository => TO_VERSION_2.to_owned(),
        Some(1) => return Ok(()),
        Some(SCHEMA_VERSION) => String::new(),
        Some(version) => {
            let why = format!(
                "the catalog has schema version {version}, and this Blobferry reads up to {SCHEMA_VERSION}; upgrade Blobferry"
            );
            return Err(Error::new(ErrorKind::Unsupported, why));
        }
    };
    let changed = session.run(async |client| change(client, &first_steps, &found.missing).await);
    session.in_transaction = false;
    changed.map_err(|failure| explain_refusal(failure, &found))
}

/// Begins the transaction, and reads which tables exist.
async fn look(client: &Client) -> Statement<Found> {
    let mut missing: Vec<_> = Space::ALL.iter().map(|&space| table(space)).collect();
    missing.extend([LAST_COMMITS, "blobferry"].map(str::to_owned));
    client.batch_execute(BEGIN).await?;
    let (tables, mut forbidden) = (client.query_typed(TABLES, &[(&missing, Type::TEXT_ARRAY)]).await?, None);
    for row in &tables {
        let name: String = row.try_get(0)?;
        missing.retain(|wanted| *wanted != name);
        forbidden = forbidden.or((!row.try_get::<_, bool>(1)?).then_some(name));
    }
    missing.retain(|name| name != "blobferry");
    let mut found = Found { version: None, missing, forbidden, has_repository: false };
    if !tables.is_empty() && found.forbidden.is_none() {
        found.version =
            Some(client.query_typed_one("SELECT schema_version FROM blobferry", &[]).await?.try_get(0)?);
    }
    if found.version == Some(1) {
        let (text, key) = ("SELECT FROM blobferry_settings WHERE key = $1", &b"format\0"[..]);
        found.has_repository = !client.query_typed(text, &[(&key, Type::BYTEA)]).await?.is_empty();
    }
    Ok(found)
}

/// Runs `first_steps`, creates the `missing` tables, and commits.
async fn change(client: &Client, first_steps: &str, missing: &[String]) -> Statement<()> {
    let create = missing.iter().map(|name| match name.as_str() {
        LAST_COMMITS => {
            format!("CREATE TABLE {name} (client bigint PRIMARY KEY, serial bigint NOT NULL, time timestamptz NOT NULL);")
        }
        _ => format!("CREATE TABLE {name} (key bytea PRIMARY KEY, value bytea NOT NULL);"),
    });
    client.batch_execute(&format!("{first_steps}{STAY_IN_SCHEMA}{}", create.collect::<String>())).await?;
    if !missing.is_empty() {
        for grant in client.query_typed(SAME_GRANTS, &[(&missing.join(", "), Type::TEXT)]).await? {
            client.batch_execute(grant.try_get(0)?).await?;
        }
    }
    client
        .batch_execute(&format!("DELETE FROM {LAST_COMMITS} WHERE time < now() - interval '30 days'; COMMIT"))
        .await
}

fn explain_refusal(failure: Failure, found: &Found) -> Error {
    let advice = match (&failure.code, found.version) {
        (Some(SqlState::INSUFFICIENT_PRIVILEGE | SqlState::INVALID_SCHEMA_NAME), None) => {
            "the role sees no tables of a catalog, and cannot make them. If they exist, put their schema in its \
             search_path and grant it USAGE on that. If not, start once with a role that has CREATE on the schema"
        }
        (Some(SqlState::INSUFFICIENT_PRIVILEGE), Some(_)) => {
            "the catalog's tables must be upgraded; start once with the role that owns them and has CREATE on their schema"
        }
        _ => return failure.into(),
    };
    Error::new(ErrorKind::PermissionDenied, format!("{advice} ({})", failure.cause))
}
