//! Reads the facts that tell a PostgreSQL database from its copies, as far as the role may see them.

use std::time::SystemTime;

use blobferry_dsi::Result;
use parking_lot::Mutex;
use tokio_postgres::types::FromSqlOwned;

use super::{database::Database, failure::Failure, session::Session};
use crate::{catalog::store::Site, remote};

/// A dump creates the tables in another order than Blobferry does, so their OIDs differ even in an
/// installation that was set up alike.
const DATABASE: &str = "'postgres ' || (SELECT oid FROM pg_database WHERE datname = current_database())
                        || ' ' || tableoid || ' ' || 'blobferry_settings'::regclass::oid";
const SYSTEM: &str = "(SELECT system_identifier FROM pg_control_system())";
const TIMELINE: &str = "('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int";
/// The SQLSTATE codes for a missing privilege, an undefined function, an unsupported feature, and an object
/// in the wrong state.
const REFUSALS: [&str; 4] = ["42501", "42883", "0A000", "55000"];

/// Reads the site on a reader's connection, so that no commit waits for it. Facts that a host may refuse are asked for once per instance,
/// because each refusal adds a line to its log.
pub(super) fn ask_for_site(database: &Database, last_site: &Mutex<Option<Site>>) -> Result<Site, Failure> {
    let mut session = Session::take(&database.readers, &database.runtime)?;
    session.in_transaction = false;
    let text = format!("SELECT {DATABASE}, {INSTANCE}, clock_timestamp() FROM blobferry");
    let mut site = session.run(async |client| {
        let row = client.query_typed_one(&text, &[]).await?;
        database.set_clock(row.try_get::<_, SystemTime>(2)?.into());
        Ok(Site { database: row.try_get(0)?, system: None, timeline: None, instance: row.try_get(1)? })
    })?;
    database.set_instance(site.instance.clone());
    if let Some(known) = last_site.lock().clone().filter(|known| *known == site) {
        return Ok(known);
    }
    site.system = unless_refused(&mut session, SYSTEM, &site)?;
    site.timeline = unless_refused(&mut session, TIMELINE, &site)?.map(i32::cast_unsigned);
    *last_site.lock() = Some(site.clone());
    Ok(site)
}

/// Evaluates `expression` on the instance of `site`. Returns `None` if the host refuses.
fn unless_refused<T: FromSqlOwned>(
    session: &mut Session,
    expression: &str,
    site: &Site,
) -> Result<Option<T>, Failure> {
    let text = format!("SELECT {expression}, {INSTANCE} FROM blobferry");
    let answer = session.run(async |client| match client.query_typed_one(&text, &[]).await {
        Ok(row) => Ok(Some((row.try_get(0)?, row.try_get::<_, String>(1)?))),
        Err(error) if error.code().is_some_and(|code| REFUSALS.contains(&code.code())) => {
            let error = remote::explain(&error);
            tracing::warn!(
                error,
                "PostgreSQL withholds one of the facts that tell the catalog from its copies"
            );
            Ok(None)
        }
        Err(error) => Err(error),
    })?;
    match answer {
        // A connection pooler can send the queries of one connection to different instances.
        Some((_, instance)) if instance != site.instance => {
            Err(Failure::transient("its database keeps changing"))
        }
        answer => Ok(answer.map(|(value, _)| value)),
    }
}

/// An expression that changes when PostgreSQL restarts or is replaced, and when the tables are reloaded. It
/// must be selected from the table `blobferry`.
pub(super) const INSTANCE: &str = "tableoid || ' ' || extract(epoch FROM pg_postmaster_start_time())";
