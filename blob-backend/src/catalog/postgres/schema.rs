//! Making the tables, and upgrading them.

use blobferry_dsi::{Error, ErrorKind, Result};

use super::{
    PostgresStore,
    session::{Session, table},
};
use crate::catalog::Space;

/// The layout of the tables, as opposed to the format of what is in them.
const SCHEMA_VERSION: i32 = 2;

/// Every commit of a server of version 1 names the old column, so one that was frozen meanwhile fails.
const FROM_VERSION_1: &str =
    "SET LOCAL lock_timeout = '30s'; ALTER TABLE blobferry RENAME commits TO all_commits;
                              UPDATE blobferry SET schema_version = 2;";

impl PostgresStore {
    /// Makes the tables that are missing. A repository of version 1 can be read as it is, and is left
    /// alone unless `upgrades`.
    pub(super) fn prepare_schema(&self, upgrades: bool) -> Result<()> {
        // `IF NOT EXISTS` alone does not keep two servers from making a table at once.
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '10s';
             SET LOCAL client_min_messages = warning; SELECT pg_advisory_xact_lock(hashtext('blobferry schema'));
             CREATE TABLE IF NOT EXISTS blobferry (schema_version int NOT NULL, all_commits bigint NOT NULL);
             INSERT INTO blobferry SELECT {SCHEMA_VERSION}, 0 WHERE NOT EXISTS (SELECT FROM blobferry)"
        );
        let mut session = Session::take(&self.writer, &self.runtime)?;
        let version = session.run(async |client| {
            client.batch_execute(&begin).await?;
            let version =
                client.query_typed_one("SELECT schema_version FROM blobferry", &[]).await?.try_get(0)?;
            let format = r"SELECT FROM blobferry_settings WHERE key = 'format\000'";
            let rest = match version {
                SCHEMA_VERSION => create_tables(),
                1 if upgrades || client.query_typed(format, &[]).await?.is_empty() => {
                    FROM_VERSION_1.to_owned() + &create_tables()
                }
                _ => "ROLLBACK".to_owned(),
            };
            client.batch_execute(&rest).await.map(|()| version)
        })?;
        session.in_transaction = false;
        if (1..=SCHEMA_VERSION).contains(&version) {
            return Ok(());
        }
        let why = format!(
            "the catalog has schema version {version}, and this Blobferry reads up to {SCHEMA_VERSION}; upgrade Blobferry"
        );
        Err(Error::new(ErrorKind::Unsupported, why))
    }
}

/// With a cache, the sequence could give a later commit a lower number.
fn create_tables() -> String {
    let spaces = Space::ALL.iter().map(|&space| {
        format!("CREATE TABLE IF NOT EXISTS {} (key bytea PRIMARY KEY, value bytea NOT NULL);", table(space))
    });
    spaces.collect::<String>()
        + "CREATE SEQUENCE IF NOT EXISTS blobferry_batches CACHE 1;
           CREATE TABLE IF NOT EXISTS blobferry_last_commits (client bigint PRIMARY KEY, serial bigint NOT NULL, time timestamptz NOT NULL);
           DELETE FROM blobferry_last_commits WHERE time < now() - interval '30 days'; COMMIT"
}
